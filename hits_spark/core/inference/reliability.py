"""Signs, within a fit, that its intervals may be off their level."""

from collections.abc import Iterator

import numpy as np

from hits_spark.checks.finding import Finding, finding
from hits_spark.checks.thresholds import FEW_PATIENTS
from hits_spark.core.arrays import Array
from hits_spark.core.estimators.fit import Fit
from hits_spark.core.regression.arm import Arm
from hits_spark.core.regression.linear import PATIENTS_A_COLUMN

IMBALANCE = 2.0
LEFTOVER_Z = 2.0


def reliability_findings(fitted: Fit, index: int, name: str = "") -> Iterator[Finding]:
    """Of one arm, which they call `name`."""
    arm, patients = fitted.arms[index], round(fitted.arms[index].size)
    if arm.size < FEW_PATIENTS:
        yield finding("few-patients", arm=name, patients=patients)
    elif arm.penalty and len(arm.selected) * PATIENTS_A_COLUMN > arm.size:
        yield finding("many-selected", arm=name, columns=len(arm.selected), patients=patients)
    wide = arm.size < fitted.constants.average_exact_from * len(arm.live)
    if wide and _imbalance(fitted, arm) > IMBALANCE:
        yield finding("wide-and-imbalanced", arm=name)
    if arm.lam and _leftover(arm, fitted.meat.get((index, index))) > LEFTOVER_Z:
        yield finding("many-small-effects", arm=name)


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
