"""Every metric is a function of a few sums, and its error a linear combination of their terms."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hits_spark.core.aggregates.moments import Moments
from hits_spark.core.arrays import Array, row_dots, sum_by
from hits_spark.core.estimators.intervals import Normal
from hits_spark.evaluation.scores import Scores

# The curves are of the patients at or above these quantiles of the predicted benefit.
QUANTILES = np.linspace(0.05, 0.95, 19)
POLICIES = (
    "treat everyone",
    "treat no one",
    "follow the recommendations",
    "follow the estimates",
)


@dataclass(frozen=True, eq=False)
class Cuts:
    """Thresholds of the predicted benefit: the effect, times the `sign` that makes more better."""

    sign: int
    curve: Array  # at QUANTILES
    groups: Array  # between the calibration groups


@dataclass(frozen=True, eq=False)
class Sums:
    """Moments of the terms, added up within each independent unit: a patient or a cluster."""

    moments: Moments
    widths: dict[str, int]
    policies: tuple[str, ...]

    @classmethod
    def of(cls, scores: Scores, cuts: Cuts) -> "Sums":
        """From a batch of whole clusters. Runs on an executor."""
        predicted = cuts.sign * scores.predicted[:, None]
        effect = (scores.treated - scores.control)[:, None]
        top = predicted >= cuts.curve
        group = np.searchsorted(cuts.groups, predicted, "right") == np.arange(len(cuts.groups) + 1)
        everyone = np.ones_like(predicted, bool)
        usual = everyone, ~everyone, scores.recommended, predicted > 0
        treats = np.column_stack([*usual, *scores.choices.values()])
        terms = {
            "one": everyone,
            "benefit": cuts.sign * effect,
            "top": top,
            "top benefit": top * cuts.sign * effect,
            "group": group,
            "group effect": group * effect,
            "group predicted": group * scores.predicted[:, None],
            "treats": treats,
            "value": np.where(treats, scores.treated[:, None], scores.control[:, None]),
        }
        units = np.hstack(list(terms.values())) * scores.weight[:, None]
        units = units if scores.cluster is None else sum_by(scores.cluster, units)
        widths = {name: term.shape[1] for name, term in terms.items()}
        return cls(Moments.of(units), widths, (*POLICIES, *scores.choices))

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(self.moments + other.moments, self.widths, self.policies)

    def __getitem__(self, name: str) -> Array:
        """A row for each term of that name, which picks it out. Rows combine as the terms do."""
        return self._picks[name]

    def mean(self, combinations: Array) -> Array:
        """(m, 1): the weighted mean over patients."""
        return (combinations @ self.moments.mean / self.moments.mean[0])[:, None]

    def estimate(self, value: Array, influence: Array) -> Normal:
        """`influence` combines the terms into each patient's share of the error. Its mean is 0."""
        weight = self.moments.count * self.moments.mean[0]
        variance = row_dots(influence @ self.moments.scatter, influence) / weight**2
        return Normal(value[:, 0], variance)

    def ratio(self, numerator: Array, denominator: Array) -> Normal:
        value = self.mean(numerator) / self.mean(denominator)
        return self.estimate(value, (numerator - value * denominator) / self.mean(denominator))

    @cached_property
    def _picks(self) -> dict[str, Array]:
        blocks = np.split(np.eye(len(self.moments.mean)), np.cumsum([*self.widths.values()])[:-1])
        return dict(zip(self.widths, blocks, strict=True))
