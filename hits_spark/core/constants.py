"""The constants that a fitted model's results depend on.

A fit copies them into the model, so changing one here moves no saved model's scores.
"""

from dataclasses import dataclass

from hits_spark.core.projection.ladder import USUAL, Relaxation
from hits_spark.core.settings import LOOSEST_LAM

# A patient whose estimate leans on a few others can find their residuals all near zero.
# The robust variance is therefore never taken below this share of the model-based one,
# except when plain least squares is asked for, with no penalty and lam = 0.
VARIANCE_FLOOR = 0.5
# An average is far more precise than one patient's effect, so it can bear less bias.
AVERAGE_EXACT_FROM = 1.5  # patients a column
AVERAGE_LAM_SHARE = 0.6
# A patient's `lam` is infeasible, or nearly so, for one coefficient of a wide design.
COEFFICIENT_LAM_SHARE = 2.0
# The variance of a quadratic form grows by this times sigma^4 / n, so that it holds at zero.
ENLARGEMENT = 0.5


@dataclass(frozen=True)
class Constants:
    variance_floor: float
    average_exact_from: float
    average_lam_share: float
    coefficient_lam_share: float
    enlargement: float
    loosest_lam: float
    relaxation: Relaxation

    @classmethod
    def current(cls) -> "Constants":
        shares = AVERAGE_LAM_SHARE, COEFFICIENT_LAM_SHARE
        return cls(VARIANCE_FLOOR, AVERAGE_EXACT_FROM, *shares, ENLARGEMENT, LOOSEST_LAM, USUAL)
