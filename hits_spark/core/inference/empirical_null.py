"""Empirical calibration, after Schuemie and others.

A study's bias is taken as a draw from one normal distribution, whatever the outcome and its true
effect. Estimates of effects that are known to be zero show that distribution.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from hits_spark.core.arrays import Array
from hits_spark.core.estimators.intervals import Normal

_GRID = 200


@dataclass(frozen=True)
class EmpiricalNull:
    mean: float
    spread: float  # the bias's standard deviation
    variance_of_mean: float

    @classmethod
    def of(cls, controls: Normal) -> "EmpiricalNull":
        """By maximum likelihood, where each estimate is N(mean, spread^2 + its own variance)."""

        def given(spread: float) -> tuple[Array, float]:
            precision = 1 / (spread**2 + controls.variance)
            return precision, float(precision @ controls.value / precision.sum())

        def deviance(spread: float) -> float:
            precision, mean = given(spread)
            return float(precision @ (controls.value - mean) ** 2 - np.log(precision).sum())

        # The likelihood may have two peaks, one of them at zero.
        grid, step = np.linspace(0, np.ptp(controls.value) + 1e-9, _GRID, retstep=True)
        near = min(grid, key=deviance)
        bounds = (max(0, near - step), near + step)
        spread = float(minimize_scalar(deviance, bounds=bounds, method="bounded").x)
        precision, mean = given(spread)
        return cls(mean, spread, float(1 / precision.sum()))

    def calibrate(self, estimate: Normal) -> Normal:
        """The published interval, widened for the error in `mean`: few controls leave much."""
        variance = estimate.variance + self.spread**2 + self.variance_of_mean
        return Normal(estimate.value - self.mean, variance)
