"""The outcome: its family, the scale of its effect, and which way is better.

A family is one file in this folder. No code outside it knows a family by name.
"""

import pkgutil
from importlib import import_module

for _module in pkgutil.iter_modules(__path__):
    import_module(f"{__name__}.{_module.name}")
