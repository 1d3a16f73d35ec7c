"""All that an average effect needs to know of a group of patients."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import TypeVar

import numpy as np

from hits_spark.core.aggregates.moments import Moments
from hits_spark.core.arrays import Array, Matrix, sum_by
from hits_spark.core.outcomes.family import Family
from hits_spark.core.regression.predictor import LinearPredictor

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

    def __add__(self, other: "Population") -> "Population":
        return Population(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))

    @classmethod
    def by_group(
        cls,
        groups: Mapping[Key, Array],
        design: Matrix,
        weight: Array,
        cluster: Array | None,
        predictors: Sequence[LinearPredictor],
        family: Family,
    ) -> dict[Key, "Population"]:
        """From a batch of whole clusters, and each group's row mask. Runs on an executor."""
        eta = np.column_stack([predictor(design) for predictor in predictors])
        predictions = family.mean(eta) * weight[:, None]
        slopes = family.slope(eta) * weight[:, None]

        def population(members: Array) -> "Population":
            units, unit_weight = predictions[members], weight[members]
            if cluster is not None:
                units, unit_weight = (sum_by(cluster[members], v) for v in (units, unit_weight))
            return cls(
                count=int(members.sum()),
                weight=float(unit_weight.sum()),
                prediction=units.sum(axis=0),
                slope=slopes[members].sum(axis=0),
                loading=np.asarray(design.T @ (slopes * members[:, None])).T,
                spread=Moments.of(units / unit_weight[:, None], unit_weight**2),
            )

        return {name: population(members) for name, members in groups.items() if members.any()}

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
