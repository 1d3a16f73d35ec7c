"""The sparsity-assisted interval of the paper's supplement, with its errata corrected.

Only a loading's largest entries are projected. What the rest can add is bounded from the
debiased coefficients and an upper limit on how many coefficients matter.
"""

from dataclasses import dataclass

import numpy as np

from hits_spark.core.arrays import Array
from hits_spark.core.estimators.fit import Fit
from hits_spark.core.estimators.intervals import Normal
from hits_spark.core.settings import universal_level
from hits_spark.core.status import Status


@dataclass(frozen=True, eq=False)
class SparsityAssisted:
    """Vectors are over the design's columns, for coefficients on the standardised scale."""

    pair: tuple[int, int]
    projected: int  # how many of a loading's entries
    bounded: Array  # columns with a coefficient of their own; the others are always projected
    large: Array
    difference: Array
    difference_error: Array  # a bound that holds for all columns at once
    small_total: float  # a bound on the summed size of the coefficients that are not large

    @classmethod
    def of(cls, fitted: Fit, pair: tuple[int, int], sparsity: int) -> "SparsityAssisted":
        scale = fitted.columns.scale
        effect, *arms = fitted.compare(pair, np.diag(scale), intercept=0.0)
        bounded = (scale > 0) & (np.maximum(*(arm.status for arm in arms)) == Status.OK)
        count = max(int(bounded.sum()), 2)
        threshold = np.sqrt(2.01 * np.log(2 * count))
        large = np.logical_or(*(arm.value**2 > threshold**2 * arm.variance for arm in arms))
        largest_small = [
            max(
                universal_level(fitted.arms[index].size, count) * np.sqrt(fitted.arms[index].noise),
                2 * threshold * np.sqrt(arm.variance[bounded & ~large].max(initial=0)),
            )
            for index, arm in zip(pair, arms, strict=True)
        ]
        return cls(
            pair=pair,
            projected=int(sparsity**2 * np.log(count)),
            bounded=bounded,
            large=large,
            difference=effect.value,
            difference_error=effect.se * np.sqrt(2.01 * np.log(count)),
            small_total=sparsity * sum(largest_small),
        )

    def effect(self, fitted: Fit, loadings: Array) -> tuple[Normal, Array]:
        """The estimate, and the slack by which its interval and its test must be widened."""
        mean, scale = fitted.columns.mean, fitted.columns.scale
        z = np.divide(loadings - mean, scale, out=np.zeros_like(loadings), where=self.bounded)
        rank = np.argsort(np.argsort(-np.abs(z), axis=1, kind="stable"), axis=1)
        rest = np.where(rank >= self.projected, z, 0.0)
        head = fitted.compare(self.pair, loadings - rest * scale)[0].on_link_scale
        value = head.value + rest @ (self.large * self.difference)
        slack = np.abs(rest) @ (self.large * self.difference_error)
        slack += np.abs(rest * ~self.large).max(axis=1, initial=0) * self.small_total
        return Normal(value, head.variance), slack
