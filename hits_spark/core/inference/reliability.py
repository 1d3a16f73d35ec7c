"""Signs, within a fit, that its intervals may be off their level. See docs/coverage.md."""

from collections.abc import Iterator

import numpy as np

from hits_spark.core.arrays import Array
from hits_spark.core.estimators.fit import Fit
from hits_spark.core.regression.arm import Arm
from hits_spark.core.regression.linear import PATIENTS_A_COLUMN

FEW_PATIENTS = 50
IMBALANCE = 2.0
LEFTOVER_Z = 2.0


def reliability_findings(fitted: Fit, index: int) -> Iterator[str]:
    """Each as the end of a sentence about the arm."""
    arm = fitted.arms[index]
    if arm.size < FEW_PATIENTS:
        yield f"{arm.size:.0f} effective patients are too few for the intervals to be trusted."
    elif arm.penalty and len(arm.selected) * PATIENTS_A_COLUMN > arm.size:
        yield (
            f"{len(arm.selected)} columns matter, which is many for {arm.size:.0f} effective "
            "patients, so the intervals may be too short."
        )
    if (
        arm.size < fitted.constants.average_exact_from * len(arm.live)
        and _imbalance(fitted, arm) > IMBALANCE
    ):
        yield (
            "the patients differ from the rest, and are too few to adjust for every column, so "
            "the average effect may keep some bias."
        )
    if arm.lam and _leftover(arm, fitted.meat.get((index, index))) > LEFTOVER_Z:
        yield (
            "many columns have effects too small to select. They are counted as noise, so the "
            "intervals are approximate, and the average's tends to be too long."
        )


def _imbalance(fitted: Fit, arm: Arm) -> float:
    """The arm's squared distance from the cohort's mean, over what randomising would give."""
    gap = (arm.mean - fitted.columns.mean)[arm.live] / arm.scale
    by_chance = 1 / arm.size - 1 / sum(each.size for each in fitted.arms)
    return float(np.mean(gap**2) / by_chance) if by_chance > 0 else 0.0


def _leftover(arm: Arm, meat: Array | None) -> float:
    """A z statistic: the residuals' summed squared correlations with the unselected columns.

    Where the errors' variance is unequal, so is theirs, and the robust `meat` says by how much.
    """
    covariance = arm.noise / arm.size * arm.gram if meat is None else meat[1:, 1:]
    others = np.setdiff1d(np.arange(len(arm.live)), arm.selected)
    precision, covariance = 1 / np.diag(arm.gram)[others], covariance[np.ix_(others, others)]
    excess = precision @ (arm.residual_cross[others] ** 2 - np.diag(covariance))
    variance = 2 * precision @ covariance**2 @ precision
    return float(excess / np.sqrt(variance)) if variance else 0.0
