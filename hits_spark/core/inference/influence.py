"""Weighted means over patients, with their sandwich: the one mergeable sum of influence values.

Each patient brings some named terms. Any smooth function of their means has an error that is, to
first order, the mean of a linear combination of the terms: its influence.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hits_spark.core.aggregates.moments import Moments
from hits_spark.core.arrays import Array, row_dots, sum_by
from hits_spark.core.estimators.intervals import Normal


@dataclass(frozen=True, eq=False)
class InfluenceSums:
    """Moments of the weighted terms, added up within each unit: a patient, or a cluster."""

    moments: Moments
    widths: Mapping[str, int]

    @classmethod
    def of(
        cls, terms: Mapping[str, Array], weight: Array, cluster: Array | None
    ) -> "InfluenceSums":
        """From whole clusters. Each name has a column or several, and "one" is added."""
        terms = {"one": np.ones(len(weight)), **terms}
        units = np.column_stack([*terms.values()]) * weight[:, None]
        units = units if cluster is None else sum_by(cluster, units)
        widths = {name: term.size // len(weight) for name, term in terms.items()}
        return cls(Moments.of(units), widths)

    def __add__(self, other: "InfluenceSums") -> "InfluenceSums":
        return InfluenceSums(self.moments + other.moments, self.widths)

    @property
    def units(self) -> int:
        return self.moments.count

    def __getitem__(self, name: str) -> Array:
        """A row for each term of that name, which picks it out. Rows combine as the terms do."""
        return self._picks[name]

    def total(self, combinations: Array) -> Array:
        return combinations @ self.moments.mean * self.units

    def mean(self, combinations: Array) -> Array:
        """(m, 1)."""
        return self.total(combinations)[:, None] / self.total(self["one"])

    def ratio(self, numerator: Array, denominator: Array) -> Array:
        """The combination whose mean is the ratio of these means, and whose error is its error."""
        share = self.mean(denominator)
        value = self.mean(numerator) / share
        return (numerator - value * denominator) / share + value * self["one"]

    def covariance_of(self, first: Array, second: Array, product: Array) -> Array:
        """The same for the covariance over patients of two terms, given their `product`."""
        a, b = self.mean(first), self.mean(second)
        return product - a * second - b * first + a * b * self["one"]

    def estimate(self, combinations: Array, *, unbiased: bool = False) -> Normal:
        """Of each mean. `unbiased` divides the squares by one less than the units."""
        influence = self._influence(combinations, unbiased)
        variance = row_dots(influence @ self.moments.scatter, influence)
        return Normal(self.mean(combinations)[:, 0], variance)

    def covariance(self, combinations: Array, *, unbiased: bool = False) -> Array:
        """Between the means."""
        influence = self._influence(combinations, unbiased)
        return influence @ self.moments.scatter @ influence.T

    def _influence(self, combinations: Array, unbiased: bool) -> Array:
        centred = combinations - self.mean(combinations) * self["one"]
        inflation = np.sqrt(self.units / max(self.units - unbiased, 1))
        return centred * inflation / self.total(self["one"])

    @cached_property
    def _picks(self) -> dict[str, Array]:
        blocks = np.split(np.eye(len(self.moments.mean)), np.cumsum([*self.widths.values()])[:-1])
        return dict(zip(self.widths, blocks, strict=True))
