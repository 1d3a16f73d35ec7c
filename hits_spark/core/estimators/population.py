"""All that an average effect needs to know of a group of patients."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import starmap
from typing import TypeVar

import numpy as np

from hits_spark.core.aggregates.moments import Moments
from hits_spark.core.arrays import Array, Matrix, sum_by
from hits_spark.core.regression.predictor import LinearPredictor
from hits_spark.core.regression.surface import Surface

Key = TypeVar("Key")


@dataclass(frozen=True, eq=False)
class Population:
    """Weighted sums over the group, with one entry or row for each of K arms."""

    count: int
    weight: float
    prediction: Array  # (K,) of the fitted expected outcome
    slope: Array  # (K,) of its slope in the linear predictor
    loading: Array  # (K, p) of slope * the patient's row
    spread: Moments  # of predictions, with the squared weights of independent units
    # A hazard model has more such pairs, one after another: see `Surface.pulls`.
    other_slopes: Array | None = None
    other_loadings: Array | None = None

    def __add__(self, other: "Population") -> "Population":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Population(*(None if mine is None else mine + theirs for mine, theirs in pairs))  # type: ignore[arg-type]

    @classmethod
    def by_group(
        cls,
        groups: Mapping[Key, Array],
        design: Matrix,
        weight: Array,
        cluster: Array | None,
        surface: Surface,
    ) -> dict[Key, "Population"]:
        """From a batch of whole clusters, and each group's row mask. Runs on an executor."""
        etas = [surface.etas(arm, design) for arm in range(len(surface.predictors))]
        predictions = np.column_stack([*starmap(surface.mean, enumerate(etas))]) * weight[:, None]
        pulls = surface.pulls(etas) * weight[:, None]

        def population(members: Array) -> "Population":
            units, unit_weight = predictions[members], weight[members]
            if cluster is not None:
                units, unit_weight = (sum_by(cluster[members], v) for v in (units, unit_weight))
            slopes = pulls[:, members].sum(axis=1)
            loadings = np.array([(design.T @ (each * members[:, None])).T for each in pulls])
            return cls(
                count=int(members.sum()),
                weight=float(unit_weight.sum()),
                prediction=units.sum(axis=0),
                slope=slopes[0],
                loading=loadings[0],
                spread=Moments.of(units / unit_weight[:, None], unit_weight**2),
                other_slopes=slopes[1:] if len(pulls) > 1 else None,
                other_loadings=loadings[1:] if len(pulls) > 1 else None,
            )

        return {name: population(members) for name, members in groups.items() if members.any()}

    def pivot(self, arm: int, pull: int = 0) -> tuple[float, Array]:
        """To first order, a mean moves by this slope times the linear predictor at this row."""
        slope, loading = self.slope[arm], self.loading[arm]
        if pull:
            assert self.other_slopes is not None and self.other_loadings is not None
            place = pull - (pull > 0), arm
            slope, loading = self.other_slopes[place], self.other_loadings[place]
        return slope / self.weight, loading / (slope or np.inf)

    @classmethod
    def from_moments(cls, moments: Moments, predictors: Sequence[LinearPredictor]) -> "Population":
        """The same for a linear model and unweighted patients, with no pass over the table."""
        mean, count = moments.mean[:-1], moments.count
        slopes = np.array([predictor.slopes for predictor in predictors])
        prediction = np.concatenate([predictor(mean[None]) for predictor in predictors])
        scatter = slopes @ moments.scatter[:-1, :-1] @ slopes.T
        return cls(
            count=count,
            weight=count,
            prediction=count * prediction,
            slope=np.full(len(predictors), float(count)),
            loading=np.tile(count * mean, (len(predictors), 1)),
            spread=Moments(count, count, count, prediction, scatter),
        )

    @property
    def sampling_covariance(self) -> Array:
        """(K, K): how the mean predictions would vary from one such group to the next."""
        gap = self.spread.mean - self.prediction / self.weight
        return (self.spread.scatter + self.spread.weight * np.outer(gap, gap)) / self.weight**2
