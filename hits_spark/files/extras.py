"""Libraries that are installed only where they are needed."""

from importlib import import_module
from types import ModuleType

from hits_spark.errors import HITSError


def library(module: str, extra: str, purpose: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError:
        raise HITSError(f"{purpose} needs an extra: pip install 'hits-spark[{extra}]'") from None
