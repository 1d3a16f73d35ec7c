"""Quantiles in one mergeable pass, from a fine histogram."""

from dataclasses import dataclass

import numpy as np

from hits_spark.api.model import HITSModel
from hits_spark.core.arrays import Array

# Bins are a thousandth of their distance from the centre wide, and reach 80,000 units.
_EDGES = np.sinh(np.linspace(-12, 12, 24_000))


@dataclass(frozen=True)
class Grid:
    centre: float
    unit: float

    @classmethod
    def of(cls, model: HITSModel) -> "Grid":
        """About the average effect; or the average outcome, if the model has only one arm."""
        arms = model.fitted.arms
        if len(arms) == 1:
            centre = model.summary.outcome_means[model.arms[0]]
            return cls(centre, float(np.sqrt(arms[0].noise / arms[0].size)))
        average = model.average_effect().iloc[0]
        return cls(float(average.estimate), float(average.se))

    @property
    def lower_edges(self) -> Array:
        return np.append(-np.inf, self.centre + self.unit * _EDGES)

    def sums(self, values: Array, *amounts: Array) -> Array:
        """(bins, amounts): each amount, summed over the rows whose value is in the bin."""
        edges = self.lower_edges
        bins = np.searchsorted(edges, values, side="right") - 1
        return np.column_stack([np.bincount(bins, amount, len(edges)) for amount in amounts])


def quantile_bins(weights: Array, shares: Array) -> Array:
    """The bin that holds each quantile."""
    return np.searchsorted(np.cumsum(weights), shares * weights.sum(), side="right")
