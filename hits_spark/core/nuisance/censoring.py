"""A censored time to event, turned into a weighted outcome at a fixed horizon.

The weights assume that, within an arm, censoring is independent of both the time and the features.
"""

from dataclasses import dataclass, replace

import numpy as np

from hits_spark.core.aggregates.cohort import Cohort, Rows, Step
from hits_spark.core.aggregates.totals import Totals
from hits_spark.core.arrays import Array
from hits_spark.errors import HITSError

_BINS = 4096
_LEAST_FOLLOWED = 0.05


@dataclass(frozen=True, eq=False)
class Censoring:
    """Makes the outcome the event by `horizon` (if `binary`), or else the time capped there."""

    horizon: float
    binary: bool
    followed: Array  # by arm and bin: the chance of being uncensored as the bin starts

    @classmethod
    def of(cls, cohort: Cohort, arms: int, horizon: float, binary: bool) -> "Censoring":
        totals = cohort.total(lambda rows: _exits(rows, horizon), "Estimating the censoring")
        exits = [totals.get(arm, np.zeros((2, _BINS + 1))) for arm in range(arms)]
        followed = np.array([_kaplan_meier(*counts) for counts in exits])
        if (least := followed[:, -1].min()) < _LEAST_FOLLOWED:
            raise HITSError(
                f"In one arm, follow-up reaches {horizon:g} for only {least:.0%} of patients, so a "
                "few of them would stand for all. Choose an earlier `horizon`."
            )
        return cls(horizon, binary, followed)

    def __call__(self, rows: Rows) -> Rows:
        """Runs on an executor. A patient whose outcome is unknown gets no weight."""
        horizon, chance = self.horizon, self.followed[rows.arm, _bin(rows, self.horizon)]
        factor = np.divide(1, chance, out=np.zeros_like(chance), where=_known(rows, horizon))
        event = (_observed(rows) & (rows.outcome <= horizon)).astype(float)
        outcome = event if self.binary else np.minimum(rows.outcome, horizon)
        return replace(rows, outcome=outcome, weight=rows.weight * factor)


@dataclass(frozen=True, eq=False)
class Censored:
    """A cohort of times to an event, seen at the horizon."""

    cohort: Cohort
    censoring: Censoring

    @classmethod
    def of(cls, cohort: Cohort, arms: int, horizon: float, binary: bool) -> "Censored":
        return cls(cohort, Censoring.of(cohort, arms, horizon, binary))

    def total(self, step: Step, purpose: str, *, whole_clusters: bool = False) -> Totals:
        censoring = self.censoring  # the step goes to executors, so it must not hold the cohort
        return self.cohort.total(
            lambda rows: step(censoring(rows)), purpose, whole_clusters=whole_clusters
        )


def _observed(rows: Rows) -> Array:
    assert rows.observed is not None
    return rows.observed


def _known(rows: Rows, horizon: float) -> Array:
    return _observed(rows) | (rows.outcome >= horizon)


def _bin(rows: Rows, horizon: float) -> Array:
    return (np.minimum(rows.outcome / horizon, 1) * _BINS).astype(int)


def _exits(rows: Rows, horizon: float) -> Totals:
    totals: Totals = {}
    for arm, members in rows.by_arm():
        bins, known = _bin(members, horizon), _known(members, horizon)
        totals[arm] = np.array(
            [np.bincount(bins, members.weight * kind, _BINS + 1) for kind in (known, ~known)]
        )
    return totals


def _kaplan_meier(known: Array, censored: Array) -> Array:
    """Of the censoring time. At a tie the event comes first."""
    at_risk = np.cumsum((known + censored)[::-1])[::-1] - known
    hazard = np.divide(censored, at_risk, out=np.zeros_like(censored), where=censored > 0)
    return np.append(1.0, np.cumprod(1 - hazard)[:-1])
