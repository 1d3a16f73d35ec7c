"""Individual treatment effects with honest intervals, on Spark or in process."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hits_spark.errors import HITSError, HITSWarning
from hits_spark.version import __version__ as __version__

if TYPE_CHECKING:
    from hits_spark.api.model import HITS, HITSModel
    from hits_spark.api.sites import SharedEncoding, SiteMoments
    from hits_spark.cohorts.layouts import with_codes, with_matrix
    from hits_spark.postestimation.discoveries import discoveries

__all__ = [
    "HITS",
    "HITSError",
    "HITSModel",
    "HITSWarning",
    "SharedEncoding",
    "SiteMoments",
    "discoveries",
    "with_codes",
    "with_matrix",
]

# Imported on first use, so that `hits --help` does not wait for numba and scikit-learn.
_HOMES = {
    "HITS": "api.model",
    "HITSModel": "api.model",
    "SharedEncoding": "api.sites",
    "SiteMoments": "api.sites",
    "discoveries": "postestimation.discoveries",
    "with_codes": "cohorts.layouts",
    "with_matrix": "cohorts.layouts",
}


def __dir__() -> list[str]:
    return __all__


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
