"""The statistical choices of a fit, and the rules behind their defaults."""

import math
from dataclasses import dataclass

from hits_spark.errors import HITSError
from hits_spark.validation import require_choice, require_number

# With this many patients a column, an exact projection costs little length and has no bias.
PATIENT_EXACT_FROM = 10.0
FADES_FROM = 2.0
# Without the refit, the projection has all of the Lasso's bias to remove, and must be tighter.
LAM_SHARE = {"refit": 0.5, "paper": 0.35}
# Beyond this, a projection may leave most of the bias where it was.
LOOSEST_LAM = 0.5


@dataclass(frozen=True, kw_only=True)
class Settings:
    """See docs/configuration.md for each choice, and docs/method.md for the evidence."""

    family: str = "gaussian"
    method: str = "refit"
    variance: str = "robust"
    correction: str = "hc3"
    penalty: str | float = "scaled"
    lam: float | None = None
    tau: float | None = None
    tol: float = 1e-3

    def __post_init__(self) -> None:
        require_choice("family", self.family, ("gaussian", "binomial"))
        require_choice("method", self.method, ("refit", "paper"))
        require_choice("variance", self.variance, ("robust", "model"))
        require_choice("correction", self.correction, ("hc0", "hc1", "hc2", "hc3"))
        if isinstance(self.penalty, str):
            require_choice("penalty", self.penalty, ("scaled", "cv"), "or a number")
        else:
            require_number("penalty", self.penalty, 0, math.inf)
        if self.lam is not None:
            require_number("lam", self.lam, 0, 1)
        if self.tau is not None:
            require_number("tau", self.tau, 0.1, math.inf)
        require_number("tol", self.tol, 1e-12, 0.1)
        if self.penalty == "cv" and self.family == "binomial":
            raise HITSError("penalty='cv' is for family='gaussian'. Use 'scaled' or a number.")

    def lam_for(self, size: float, columns: int, information: float = 1.0) -> float:
        """The projection's tolerance in an arm of `size` effective patients.

        It is a share of the universal level, and falls to zero as patients come to outnumber
        columns. With a rare binary outcome, each patient brings less than full `information`.
        """
        if self.lam is not None:
            return self.lam
        per_column = information * size / max(columns, 1)
        fade = min(
            1.0, max(0.0, (PATIENT_EXACT_FROM - per_column) / (PATIENT_EXACT_FROM - FADES_FROM))
        )
        return min(LOOSEST_LAM, LAM_SHARE[self.method] * fade * universal_level(size, columns))


def universal_level(size: float, columns: int) -> float:
    """About the largest of `columns` correlations with pure noise."""
    return math.sqrt(2 * math.log(max(columns, 2)) / size)
