"""Times to an event, up to a horizon and on a grid: what happened, and who was at risk of it."""

from dataclasses import astuple, dataclass, replace

import numpy as np

from hits_spark.core.aggregates.cohort import Rows, View
from hits_spark.core.arrays import Array, share_of
from hits_spark.core.outcomes.family import Family, family_named
from hits_spark.options.study import FitOptions, RoleOptions

STEPS = 4096  # whole days stay apart up to a horizon of eleven years
CENSORED, EVENT, COMPETING = 0, 1, 2  # in `Rows.observed`


@dataclass(frozen=True)
class FollowUp:
    """The outcome is the event by `horizon` if `binary`. Otherwise it is the time up to there:
    that before the event, or with `competing` events, that lost to it."""

    horizon: float
    binary: bool
    competing: bool = False

    @classmethod
    def of(cls, roles: RoleOptions, fit: FitOptions) -> "FollowUp | None":
        """None if the outcome is not a censored time."""
        if roles.horizon is None:
            return None
        binary = family_named(fit.family).is_risk and fit.measure != "time"
        return cls(roles.horizon, binary, roles.competing is not None)

    @property
    def causes(self) -> tuple[int, ...]:
        return (EVENT, COMPETING) if self.competing else (EVENT,)

    def scale(self, family: Family) -> Family:
        return family.at(*astuple(self))

    def outcome(self, rows: Rows) -> Array:
        event = self.happened(rows)
        others = self.if_spared if self.binary or self.competing else rows.outcome
        return np.where(event, self.if_struck(rows.outcome), np.minimum(others, self.horizon))

    def if_struck(self, time: Array) -> Array:
        """The outcome of a patient who has the event at this time."""
        if self.binary:
            return np.ones_like(time, dtype=float)
        return self.horizon - time if self.competing else time

    @property
    def if_spared(self) -> float:
        return 0.0 if self.binary or self.competing else self.horizon

    def happened(self, rows: Rows, cause: int = EVENT) -> Array:
        return (rows.observed == cause) & (rows.outcome <= self.horizon)

    def __call__(self, rows: Rows, cause: int = EVENT) -> Rows:
        """The rows of a hazard model: whether the `cause` struck, and when follow-up ended."""
        time = np.minimum(rows.outcome / self.horizon, 1)
        return replace(rows, outcome=self.happened(rows, cause) * 1.0, time=time)

    def left(self, rows: Rows) -> Array:
        """Who was censored before their outcome was known."""
        return (rows.observed == CENSORED) & (rows.outcome < self.horizon)

    def span(self, rows: Rows) -> Array:
        """Steps at risk of leaving. At a tie, an event comes first."""
        return step_of(np.minimum(rows.outcome / self.horizon, 1)) + self.left(rows)


@dataclass(frozen=True, eq=False)
class Timed(View):
    """A cohort of times to an event, as a hazard model sees it."""

    seen: FollowUp


def step_of(time: Array | None) -> Array:
    """From shares of the horizon to steps, of which the horizon itself is the last."""
    assert time is not None
    return (time * STEPS).astype(int)


@dataclass(frozen=True, eq=False)
class RiskSets:
    """Sums by step of the grid. They tell when patients had events, so no model keeps them."""

    counts: Array  # of the events
    events: Array  # their weight
    times: Array  # their weighted times, as shares of the horizon
    struck: Array  # the weighted relative hazard of those with the event
    at_risk: Array  # and of all who were followed to this step

    @classmethod
    def of(cls, rows: Rows, relative: Array | float = 1) -> "RiskSets":
        """Of a hazard model's rows, with each one's `relative` hazard."""
        time, event, weight = rows.time, rows.outcome, rows.weight
        assert time is not None
        step, risk = step_of(time), weight * relative
        amounts = event, weight * event, weight * event * time, risk * event, risk
        *sums, ending = (np.bincount(step, amount, STEPS + 1) for amount in amounts)
        return cls(*sums, from_the_end(ending))  # type: ignore[call-arg]

    def __add__(self, other: "RiskSets") -> "RiskSets":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return RiskSets(*(mine + theirs for mine, theirs in pairs))

    def per_risk(self, amounts: Array) -> Array:
        return share_of(amounts, self.at_risk)


def from_the_end(sums: Array) -> Array:
    return np.cumsum(sums[::-1], axis=0)[::-1]
