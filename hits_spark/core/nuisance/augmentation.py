"""What a patient tells of their outcome by having stayed free of the event so far.

After Robins and Rotnitzky. The augmented outcome is unbiased if either the hazard model or that
of the censoring is right, and a censored patient still informs it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hits_spark.core.aggregates.follow_up import FollowUp, RiskSets
from hits_spark.core.aggregates.histograms import quantile_bins, runs_of_at_least
from hits_spark.core.arrays import Array
from hits_spark.core.regression.surface import Curve

_PERIODS = 32


@dataclass(frozen=True, eq=False)
class Outlook:
    """Of one arm. It moves on in a few jumps, each halfway through a period's events."""

    curve: Curve
    jumps: Array  # steps of the grid

    @classmethod
    def of(cls, causes: Sequence[RiskSets], follow_up: FollowUp) -> "Outlook":
        counts = np.sum([sets.counts for sets in causes], axis=0)
        periods = np.union1d(0, runs_of_at_least(counts, counts.sum() / _PERIODS)).astype(int)
        held = np.add.reduceat(counts, periods)
        halfway = (np.cumsum(held) - held / 2) / max(held.sum(), 1)
        return cls(Curve.of(causes, follow_up).merged(periods), quantile_bins(counts, halfway))

    def __call__(
        self, etas: Sequence[Array], span: Array, seen: Array, stays: Array
    ) -> tuple[Array, Array]:
        """The expected outcome, and what to add to its residual once that is weighed by `seen`.

        `stays` is (jumps, m): each patient's chance of still being followed at each jump.
        """
        outlooks = np.array([*self.curve.backward(etas)])[::-1]
        moves = np.diff(outlooks, axis=0) * (span > self.jumps[:, None])
        return outlooks[0], (moves * (1 / stays - seen)).sum(axis=0)
