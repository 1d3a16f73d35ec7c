"""The adjusted risk ratios of many outcomes at once, in passes that they all share.

Each arm's risk is a least-squares fit on the model's features, averaged over the whole cohort. Such
an average is a weighted sum of the outcomes, and the weights are the same for every outcome.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import linalg

from hits_spark.checks.thresholds import FEWEST_EVENTS
from hits_spark.core.aggregates.cohort import Rows, Step
from hits_spark.core.aggregates.moments import Moments, pool
from hits_spark.core.aggregates.totals import Totals, section
from hits_spark.core.arrays import Array, side_by_side
from hits_spark.core.estimators.intervals import Normal
from hits_spark.core.inference.influence import InfluenceSums
from hits_spark.core.nuisance.censoring import EVENT, Censoring
from hits_spark.features.reader import Patients
from hits_spark.postestimation.nuisances import Nuisances

TIMES = "controls"


def _with_controls(
    names: Sequence[str], censoring: Censoring | None, step: Step, patients: Patients
) -> Totals:
    """`step` on the fitted patients, with a column of outcomes for each control.

    With a horizon, an event also stands for those that censoring hid. Runs on an executor.
    """
    rows, times = patients.rows, patients.batch.where(patients.kept).lists(TIMES)
    positions = {name: at for at, name in enumerate(names)}
    row = np.repeat(np.arange(len(rows.arm)), times.counts)
    column = times.codes.map(lambda name: positions.get(name, -1), int)
    seen = (column >= 0) & (times.values <= (censoring.follow_up.horizon if censoring else np.inf))
    row, column, outcomes = row[seen], column[seen], np.zeros((len(rows.arm), len(names)))
    outcomes[row, column] = 1
    if censoring is not None:
        events = Rows.plain(rows.design[row], times.values[seen], rows.arm[row])
        outcomes[row, column] = censoring(replace(events, observed=np.full(len(row), EVENT))).weight
    rows = replace(rows, outcome=outcomes).where(rows.weight > 0)
    return step(rows) if len(rows.arm) else {}


@dataclass(frozen=True, eq=False)
class _ArmFit:
    mean: Array  # of the features, and then of the outcomes
    weight: float
    slopes: Array  # (features, outcomes)
    balancing: Array  # turns the arm's own mean into an average over the cohort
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
        """Each patient's part, before weighting, in the error of each log risk."""
        features, outcomes = np.split(self.mean, [len(self.balancing)])
        share = 1 / self.weight + rows.design @ self.balancing - features @ self.balancing
        residuals = rows.outcome - outcomes - (rows.design @ self.slopes - features @ self.slopes)
        return self.inflation * share[:, None] * residuals / np.where(self.risk > 0, self.risk, 1)


def log_risk_ratios(nuisances: Nuisances, names: Sequence[str]) -> Normal:
    """Of the treated to the control. NaN for a control that has too few events."""
    pair, encoding = nuisances.model.compared, nuisances.model.encoding

    def total(purpose: str, step: Step, whole_clusters: bool = False) -> Totals:
        read = partial(_with_controls, names, nuisances.censoring, step)
        return nuisances.run(read, purpose, [{"vectors": [TIMES]}], whole_clusters=whole_clusters)

    sums = total("Summing the negative controls", _moments)
    arms, events = section(sums, "moments"), section(sums, "events")
    cohort = pool(list(arms.values()))
    fits = {arm: _ArmFit.of(arms[arm], cohort, len(encoding.names)) for arm in pair}
    errors = total("Summing their residuals", partial(_errors, fits), True)["errors"]
    variance = errors.estimate(errors["error"]).variance * errors.total(errors["one"]) ** 2
    enough = [(events[arm] >= FEWEST_EVENTS) & (fits[arm].risk > 0) for arm in pair]
    treated, control = (np.where(enough[0] & enough[1], fits[arm].risk, np.nan) for arm in pair)
    return Normal(np.log(treated / control), np.where(np.isnan(treated), np.nan, variance))


def _moments(rows: Rows) -> Totals:
    totals: Totals = {}
    for arm, members in rows.by_arm():
        both = side_by_side([members.design, members.outcome])
        totals["moments", arm] = Moments.of(both, members.weight)
        totals["events", arm] = (members.outcome > 0).sum(axis=0)
    return totals


def _errors(fits: dict[int, _ArmFit], rows: Rows) -> Totals:
    error = np.zeros(rows.outcome.shape)
    for sign, (arm, fit) in zip((1, -1), fits.items(), strict=True):
        error[rows.arm == arm] = sign * fit.influence(rows.where(rows.arm == arm))
    return {"errors": InfluenceSums.of({"error": error}, rows.weight, rows.cluster)}
