"""A fit: every arm, and how their estimates vary together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hits_spark.core.aggregates.columns import Columns
from hits_spark.core.arrays import Array, row_dots
from hits_spark.core.constants import Constants
from hits_spark.core.estimators.intervals import Effect, Normal
from hits_spark.core.estimators.population import Population
from hits_spark.core.family import FAMILIES, Family
from hits_spark.core.regression.arm import Arm, ArmEstimate
from hits_spark.core.settings import Settings
from hits_spark.core.status import Status


@dataclass(frozen=True, eq=False)
class CovarianceRows:
    """Some rows of the cohort's covariance matrix, in the design's units."""

    columns: Array
    rows: Array


@dataclass(frozen=True, eq=False)
class Fit:
    settings: Settings
    columns: Columns
    arms: Sequence[Arm]
    meat: dict[tuple[int, int], Array]  # empty for the model-based variance
    populations: dict[str, Population]  # "all", and each arm's patients under its number
    selected_covariance: CovarianceRows  # for the columns that any arm selected
    clusters: Sequence[int]  # in each arm; empty if there are none
    constants: Constants

    @property
    def family(self) -> Family:
        return FAMILIES[self.settings.family]

    def estimate(
        self,
        index: int,
        loadings: Array,
        intercept: float | Array = 1.0,
        *,
        lam: float | None = None,
        second_constraint: bool = True,
    ) -> ArmEstimate:
        """One arm's debiased linear predictor at dense `loadings`, in the design's units."""
        arm, intercept = self.arms[index], np.full(len(loadings), intercept, dtype=float)
        debiased = arm.estimate(
            loadings,
            intercept,
            lam=arm.lam if lam is None else lam,
            tol=self.settings.tol,
            constants=self.constants,
            tau=self.settings.tau,
            second_constraint=second_constraint,
        )
        variance = debiased.variance
        if self.meat:
            textbook = self.settings.penalty == 0 and self.settings.lam == 0
            robust = row_dots(debiased.influence @ self.meat[index, index], debiased.influence)
            variance = np.maximum(
                robust, 0 if textbook else self.constants.variance_floor * variance
            )
        split = self.columns.splits_twins(loadings, intercept)
        status = np.maximum(debiased.status, split * Status.UNSUPPORTED)
        return replace(debiased, variance=variance, status=status)

    def covariance(self, pair: tuple[int, int], first: ArmEstimate, second: ArmEstimate) -> Array:
        """Between two arms' estimates: zero, unless clusters span the arms."""
        if pair[0] > pair[1]:
            return self.covariance((pair[1], pair[0]), second, first)
        if pair not in self.meat:
            return np.zeros_like(first.value)
        return row_dots(first.influence @ self.meat[pair], second.influence)

    def effect(self, pair: tuple[int, int], treated: ArmEstimate, control: ArmEstimate) -> Effect:
        return Effect(
            Normal(treated.value, treated.variance),
            Normal(control.value, control.variance),
            self.covariance(pair, treated, control),
            self.family,
        )

    def compare(
        self, pair: tuple[int, int], loadings: Array, intercept: float | Array = 1.0
    ) -> tuple[Effect, ArmEstimate, ArmEstimate]:
        """The effect of arm `pair[0]` against arm `pair[1]`, and the estimate in each."""
        treated, control = (self.estimate(index, loadings, intercept) for index in pair)
        return self.effect(pair, treated, control), treated, control
