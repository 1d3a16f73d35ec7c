"""Building the table of patients: from dated events, long tables and matrices."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hits_spark.cohorts.building import build_cohort, untreated_patients
    from hits_spark.cohorts.built import BuiltCohort

__all__ = ["BuiltCohort", "build_cohort", "untreated_patients"]


def __getattr__(name: str) -> Any:
    """Imported on first use, because the command reads a definition before it does any work."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.building"), name)
