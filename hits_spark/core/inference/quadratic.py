"""Quadratic functionals: how much a group of columns moves the outcome, or the effect.

After Guo, Renaux, Bühlmann and Cai (2021), "Group inference in high dimensions": the plug-in
a'Sb is debiased along its gradient, and the variance is enlarged so that it holds at zero too.
"""

from dataclasses import dataclass

import numpy as np

from hits_spark.core.arrays import Array
from hits_spark.core.estimators.fit import Fit
from hits_spark.core.estimators.intervals import Normal
from hits_spark.core.regression.arm import Arm
from hits_spark.core.settings import universal_level


@dataclass(frozen=True, eq=False)
class Quadratic(Normal):
    """The gradient is zero for a coefficient that the Lasso missed, so its square stays missed."""

    missed: float  # how much that may be
    is_square: bool  # and so can only be too low

    def interval(self, alpha: float) -> tuple[Array, Array]:
        lower, upper = super().interval(alpha)
        return lower - (0 if self.is_square else self.missed), upper + self.missed


def quadratic_form(
    fitted: Fit, pair: tuple[int, int], left: Array, right: Array, group: Array
) -> tuple[Quadratic, int]:
    """Estimate a'Sb, with its status. S is the cohort's covariance of the `group` columns.

    `left` and `right` weigh the two arms' coefficients into a and b: with (1, -1) for both, this
    is the variance of the effect across patients.
    """
    arms = [fitted.arms[index] for index in pair]
    inside = np.isin(np.arange(len(fitted.columns.mean)), group)
    slopes = np.array([arm.predictor.slopes * inside for arm in arms])
    covariance = fitted.selected_covariance
    pulled = slopes[:, covariance.columns] @ covariance.rows * inside

    value = float(left @ slopes @ pulled.T @ right)
    estimates = []
    for position, (index, arm) in enumerate(zip(pair, arms, strict=True)):
        gradient = (left[position] * right + right[position] * left) @ pulled
        estimates.append(fitted.estimate(index, gradient[None], intercept=0.0))
        value += float(estimates[-1].value[0] - gradient @ arm.predictor.slopes)
        value -= left[position] * right[position] * _refit_noise(fitted, index, inside)

    variance = sum(estimate.variance for estimate in estimates)
    variance += 2 * fitted.covariance(pair, *estimates)
    used = [arm for arm, a, b in zip(arms, left, right, strict=True) if a or b]
    variance += fitted.constants.enlargement * max(arm.noise**2 / arm.size for arm in used)
    missed = sum(_largest_missed(arm, inside) for arm in used)
    estimate = Quadratic(np.array([value]), variance, missed, np.array_equal(left, right))
    return estimate, int(max(debiased.status[0] for debiased in estimates))


def _largest_missed(arm: Arm, inside: Array) -> float:
    """The square of one coefficient at the Lasso's threshold, if the group has any left out."""
    left_out = inside[arm.live] & (arm.coefficients == 0)
    return arm.noise * universal_level(arm.size, len(arm.live)) ** 2 if left_out.any() else 0.0


def _refit_noise(fitted: Fit, index: int, inside: Array) -> float:
    """What the noise of least squares adds to a square, on average."""
    arm, covariance = fitted.arms[index], fitted.selected_covariance
    columns = arm.live[arm.refitted]
    units = inside[columns] / arm.scale[arm.refitted]
    block = covariance.rows[np.ix_(np.searchsorted(covariance.columns, columns), columns)]

    return float(np.sum(block * np.outer(units, units) * arm.refit_inverse)) * arm.noise / arm.size
