"""The adjusted risk ratios of many outcomes at once, in passes that they all share.

Each arm's risk is a least-squares fit on the model's features, averaged over the whole cohort. Such
an average is a weighted sum of the outcomes, and the weights are the same for every outcome.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import linalg

from hits_spark.core.aggregates.cohort import Rows
from hits_spark.core.aggregates.moments import Moments, pool
from hits_spark.core.aggregates.totals import Totals, section
from hits_spark.core.arrays import Array, side_by_side
from hits_spark.core.estimators.intervals import Normal
from hits_spark.features.encoding import Encoding
from hits_spark.features.roles import Roles
from hits_spark.tables.batch import Batch
from hits_spark.tables.passes import Passes

TIMES, FOLLOW_UP = "controls", "follow_up"
LEAST_EVENTS = 5  # in each arm
_BINS = 4096


@dataclass(frozen=True, eq=False)
class _Reader:
    """The fitted patients, with a column of outcomes for each control. Runs on an executor."""

    roles: Roles
    encoding: Encoding
    names: Sequence[str]
    followed: Array | None = None  # by arm and bin of time: the share who are still at risk

    def follow_up(self, batch: Batch) -> Totals:
        assignment = self.roles.assign(batch, self.encoding.rules)
        kept, counts = assignment.usable, np.zeros((len(self.roles.arm_names), _BINS + 1))
        bins = self._bins(batch.numbers([FOLLOW_UP])[kept, 0])
        np.add.at(counts, (assignment.arm[kept], bins), assignment.weight[kept])
        return {"ends": counts}

    def rows(self, batch: Batch) -> Rows:
        assignment = self.roles.assign(batch, self.encoding.rules)
        kept = assignment.usable
        batch, arm, weight = batch.where(kept), assignment.arm[kept], assignment.weight[kept]
        encoded = self.encoding.encode(batch)
        cluster = None if assignment.cluster is None else assignment.cluster[kept]
        rows = Rows(encoded.design, self._outcomes(batch, arm), arm, weight, weight, cluster)
        return rows.where(~encoded.invalid)

    def _outcomes(self, batch: Batch, arm: Array) -> Array:
        """With a horizon, an event also stands for those that censoring hid."""
        times, positions = batch.lists(TIMES), {name: at for at, name in enumerate(self.names)}
        row = np.repeat(np.arange(len(batch)), times.counts)
        column = times.codes.map(lambda name: positions.get(name, -1), int)
        seen = (column >= 0) & (times.values <= (self.roles.horizon or np.inf))
        row, column, outcomes = row[seen], column[seen], np.zeros((len(batch), len(self.names)))
        outcomes[row, column] = 1
        if self.followed is not None:
            outcomes[row, column] /= self.followed[arm[row], self._bins(times.values[seen])]
        return outcomes

    def _bins(self, days: Array) -> Array:
        return (np.minimum(days / self.roles.horizon, 1) * _BINS).astype(int)


@dataclass(frozen=True, eq=False)
class _ArmFit:
    mean: Array  # of the features, and then of the outcomes
    weight: float
    slopes: Array  # (features, outcomes)
    tilt: Array  # turns the arm's own mean into an average over the cohort
    risk: Array
    inflation: float  # of the residuals, for the degrees of freedom that the fit has used

    @classmethod
    def of(cls, arm: Moments, cohort: Moments, width: int) -> "_ArmFit":
        # The ridge shrinks by about (columns / patients)^2: next to nothing unless they are close.
        variance = cohort.variance[:width]
        ridge = np.where(variance > 0, variance, 1) * arm.weight * (width / arm.count) ** 2
        inverse = linalg.inv(arm.scatter[:width, :width] + np.diag(ridge))
        slopes, gap = inverse @ arm.scatter[:width, width:], (cohort.mean - arm.mean)[:width]
        used = width - ridge @ np.diag(inverse)
        inflation = np.sqrt(arm.count / max(arm.count - 1 - used, 1))
        risk = arm.mean[width:] + gap @ slopes
        return cls(arm.mean, arm.weight, slopes, inverse @ gap, risk, inflation)

    def influence(self, rows: Rows) -> Array:
        """Each patient's part in the error of each log risk."""
        features, outcomes = np.split(self.mean, [len(self.tilt)])
        share = rows.weight * (1 / self.weight + rows.design @ self.tilt - features @ self.tilt)
        residuals = rows.outcome - outcomes - (rows.design @ self.slopes - features @ self.slopes)
        return self.inflation * share[:, None] * residuals / np.where(self.risk > 0, self.risk, 1)


def log_risk_ratios(
    passes: Passes, roles: Roles, encoding: Encoding, pair: tuple[int, int], names: Sequence[str]
) -> Normal:
    """Of arm `pair[0]` to arm `pair[1]`. NaN for a control that has too few events."""
    reader = _Reader(roles, encoding, names)
    if roles.horizon is not None:
        inputs = [roles.inputs(), {"numbers": [FOLLOW_UP]}]
        ends = passes.run("Measuring the follow-up", inputs, reader.follow_up)["ends"]
        at_risk = np.cumsum(ends[:, ::-1], axis=1)[:, ::-1]
        reader = replace(reader, followed=at_risk / at_risk[:, :1])

    def total(purpose: str, step: Callable[[Rows], Totals], together: str | None = None) -> Totals:
        inputs = [encoding.inputs, roles.inputs(), {"vectors": [TIMES]}]
        return passes.run(purpose, inputs, lambda batch: step(reader.rows(batch)), together)

    sums = total("Summing the negative controls", _moments)
    arms, events = section(sums, "moments"), section(sums, "events")
    cohort = pool(list(arms.values()))
    fits = {arm: _ArmFit.of(arms[arm], cohort, len(encoding.names)) for arm in pair}
    squares = total("Summing their residuals", partial(_squares, fits), roles.cluster)["squares"]
    enough = [(events[arm] >= LEAST_EVENTS) & (fits[arm].risk > 0) for arm in pair]
    treated, control = (np.where(enough[0] & enough[1], fits[arm].risk, np.nan) for arm in pair)
    return Normal(np.log(treated / control), np.where(np.isnan(treated), np.nan, squares))


def _moments(rows: Rows) -> Totals:
    totals: Totals = {}
    for arm, members in rows.by_arm():
        both = side_by_side([members.design, members.outcome])
        totals["moments", arm] = Moments.of(both, members.weight)
        totals["events", arm] = (members.outcome > 0).sum(axis=0)
    return totals


def _squares(fits: dict[int, _ArmFit], rows: Rows) -> Totals:
    unit = np.arange(len(rows.arm)) if rows.cluster is None else rows.cluster
    influence = np.zeros((unit.max(initial=0) + 1, rows.outcome.shape[1]))
    for sign, (arm, fit) in zip((1, -1), fits.items(), strict=True):
        members = rows.arm == arm
        np.add.at(influence, unit[members], sign * fit.influence(rows.where(members)))
    return {"squares": (influence**2).sum(axis=0)}
