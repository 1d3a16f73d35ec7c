"""Cox's model by Newton steps that each take one pass.

Given the baseline, the likelihood is Poisson's, with each patient's cumulative baseline as their
exposure. So a pass sums a weighted Gram matrix, and the risk sets for the next baseline. The
baseline's level in each of a few periods is then profiled out, which leaves the partial
likelihood's gradient and very nearly its information.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import digamma

from hits_spark.checks.thresholds import SMALLEST_SHOWN
from hits_spark.core.aggregates.cohort import Rows, Totals
from hits_spark.core.aggregates.follow_up import RiskSets, step_of
from hits_spark.core.aggregates.histograms import runs_of_at_least
from hits_spark.core.aggregates.moments import Moments
from hits_spark.core.arrays import Array, Matrix, share_of
from hits_spark.core.regression.newton import NewtonStep

PERIODS = 16


def periods_of(sets: RiskSets) -> Array:
    """The first step of each. They hold about as many events each, and never only a few."""
    starts = runs_of_at_least(sets.counts, max(SMALLEST_SHOWN, sets.counts.sum() // PERIODS))
    return starts if starts.size else np.zeros(1, int)


@dataclass(frozen=True, eq=False)
class Baseline:
    """The hazard at each step, for a linear predictor of zero."""

    hazard: Array
    escaped: Array  # the part of it that one who has the event at that step does not live through
    periods: Array
    stays: Array | None = None  # by period, the chance of not having left: see `information`

    @classmethod
    def of(cls, sets: RiskSets, periods: Array | None = None) -> "Baseline":
        """Efron's: events that are tied leave the risk set one by one."""
        periods = periods_of(sets) if periods is None else periods
        plain, share = sets.per_risk(sets.events), sets.per_risk(sets.struck)
        count = np.maximum(sets.counts, 1)
        # In units of one event's risk, the steps add up to a difference of digammas.
        size = np.maximum(count / np.maximum(share, 1e-4), count)
        exact = (digamma(size + 1) - digamma(size + 1 - count)) * size / count - 1
        excess = np.where(share > 1e-4, exact / np.maximum(share, 1e-4), (count - 1) / (2 * count))
        escaped = plain * excess * (count > 1)
        return cls(plain + escaped * share, escaped, periods)

    def with_stays(self, crude: RiskSets) -> "Baseline":
        spared = np.cumprod(np.append(1, 1 - crude.per_risk(crude.events)[:-1]))
        stays = self.in_periods(crude.events * share_of(crude.at_risk, spared))
        return replace(
            self, stays=np.maximum(share_of(stays, self.in_periods(crude.events)), 1e-100)
        )

    def refitted(self, sets: RiskSets) -> "Baseline":
        return replace(Baseline.of(sets, self.periods), stays=self.stays)

    def exposure(self, rows: Rows, factor: Array | float = 1) -> Array:
        """Each patient's cumulative baseline, with each step's hazard times a `factor`."""
        step, event = step_of(rows.time), rows.outcome
        return np.cumsum(self.hazard * factor)[step] - event * (self.escaped * factor)[step]

    def by_period(self, rows: Rows) -> Array:
        """(m, periods): the exposure in each."""
        sizes = self.in_periods(self.hazard)
        return (self.exposure(rows)[:, None] - (np.cumsum(sizes) - sizes)).clip(0, sizes)

    def events(self, rows: Rows) -> Array:
        """(m, periods): 1 where the event came."""
        period = np.searchsorted(self.periods, step_of(rows.time), "right") - 1
        return rows.outcome[:, None] * (period[:, None] == np.arange(len(self.periods)))

    def information(self, rows: Rows, relative: Array) -> Array:
        """(m, periods): each patient's weight in the Gram matrix.

        The textbook's is their expected count, which an event cuts short. It so follows their own
        residual, and would bias a wide projection. Given `stays`, each residual is therefore
        credited with the count that it cut off. That leaves the weight's mean as it was, however
        patients leave.
        """
        counts = self.by_period(rows) * relative[:, None]
        if self.stays is None:
            return counts
        residuals, carried = (self.events(rows) - counts).T, np.zeros(len(relative))
        for period, (size, stays) in enumerate(
            zip(self.in_periods(self.hazard), self.stays, strict=True)
        ):
            half = np.exp(-size / 2 * relative)  # the chance of living through half of it
            counts[:, period] += carried * stays * (1 - half**2) + residuals[period] * (1 - half)
            carried = (carried * half + residuals[period] / stays) * half
        return counts

    def residuals(self, rows: Rows, relative: Array, factor: Array) -> Array:
        """Each patient's martingale residual, with each step weighed by its `factor`."""
        return rows.outcome * factor[step_of(rows.time)] - relative * self.exposure(rows, factor)

    def in_periods(self, by_step: Array) -> Array:
        return np.add.reduceat(by_step, self.periods, axis=-1)


def _sums(design: Matrix, weights: Array) -> Array:
    """(periods, p + 1): of each row and of 1, under each period's weights."""
    return np.vstack([design.T @ weights, weights.sum(axis=0)]).T


def _means(sums: Array) -> Array:
    return share_of(sums[:, :-1], sums[:, -1:])


@dataclass(frozen=True, eq=False, kw_only=True)
class CoxStep(NewtonStep):
    baseline: Baseline
    means: Array | None = None  # by period, of the columns that the last pass summed

    def sums(self, rows: Rows, columns: Array | None = None) -> Totals:
        design, weight, etas = rows.design, rows.weight, self._along(rows.design)
        relative, exposures = self.family.mean(etas), self.baseline.by_period(rows)
        expected, drawn = (
            exposures * (weight * relative[0])[:, None],
            weight * self._drawn(rows.outcome),
        )
        totals: Totals = {
            "risk sets": RiskSets.of(rows, relative[0]),
            "at events": etas @ drawn,
            "of events": np.append(design.T @ drawn, drawn.sum()),
            "expected": (relative * weight) @ exposures,
            "of expected": _sums(design, expected),
        }
        information = self.baseline.information(rows, relative[0]) * weight[:, None]
        if (exposed := (whole := information.sum(axis=1)) > 0).any():
            summed = (design if columns is None else design[:, columns])[exposed]
            totals["moments"] = Moments.of(summed, whole[exposed])
            totals["periods"] = _sums(summed, information[exposed])
            # A period's weight can be negative, and then so could what is left of the scatter.
            parts = information[exposed].clip(0)
            totals["parts"] = _sums(summed, parts * (whole[exposed] / parts.sum(axis=1))[:, None])
        return totals

    def read(self, sums: Totals, columns: Array | None = None) -> Totals:
        events, expected = self.baseline.in_periods(sums["risk sets"].events), sums["expected"]
        means = _means(sums["of expected"])
        # The drawn outcomes add up to the events but for rounding, which must not act on an offset.
        gradient = sums["of events"][:-1] - sums["of events"][-1] * (events @ means) / events.sum()
        moments, summed = sums["moments"], slice(None) if columns is None else columns
        gaps = (_means(sums["parts"]) - moments.mean) * (moments.variance > 0)
        ratio = events.sum() / moments.weight
        scatter = ratio * (moments.scatter - (gaps.T * sums["parts"][:, -1]) @ gaps)
        slopes = self.goal.slopes[summed]
        cross = scatter @ slopes + gradient[summed] * (moments.variance > 0)
        level = self.goal.level + (moments.mean - self.goal.centre[summed]) @ slopes
        total = max(slopes @ cross, 0) + events.sum()  # only its order of size is used
        working = Moments(
            moments.count,
            events.sum(),
            moments.squared_weight * ratio**2,
            np.append(moments.mean, level),
            np.block([[scatter, cross[:, None]], [cross, total]]),
        )
        losses = np.log(np.maximum(expected, 1e-300)) @ events - sums["at events"]
        return sums | {"losses": losses, "gradient": np.append(gradient, 0), "moments": working}

    def after(self, sums: Totals) -> "CoxStep":
        baseline = self.baseline.refitted(sums["risk sets"])
        return replace(self, baseline=baseline, means=_means(sums["periods"]))
