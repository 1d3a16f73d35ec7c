"""Are the hazards proportional? Score tests of a trend in time, as Grambsch and Therneau's.

Time is measured by the share of an arm's events that have happened.
"""

from dataclasses import dataclass

import numpy as np
from scipy.stats import chi2

from hits_spark.core.aggregates.cohort import Rows, Totals, section
from hits_spark.core.aggregates.moments import Columns
from hits_spark.core.arrays import (
    Array,
    centred_squares,
    scale_rows,
    share_of,
    side_by_side,
    sparse_origin,
    subtract_row,
    sum_by,
)
from hits_spark.core.estimators.fit import Fit
from hits_spark.core.estimators.residuals import Exposures
from hits_spark.core.inference.lack_of_fit import LEVEL
from hits_spark.core.outcomes.poisson import POISSON

# A huge cohort finds any trend, so among the events a feature must be this correlated with time.
MATERIAL = 0.08


@dataclass(frozen=True, eq=False)
class Trends:
    """Of each column, and then of the linear predictor."""

    exposures: Exposures
    columns: Columns

    def __call__(self, rows: Rows) -> Totals:
        """Runs on an executor, on whole clusters."""
        exposures, totals = self.exposures, Totals()
        origin = sparse_origin(self.columns.mean, self.columns.scale)
        for at, cause in enumerate(exposures.follow_up.causes):
            for arm, each in exposures.follow_up(rows, cause).by_arm():
                predictor, clock = (
                    exposures.predictors[at][arm],
                    _clock(exposures.sets[at][arm].events),
                )
                eta = predictor(each.design)
                residual = (
                    exposures.baseline(at, arm).residuals(each, POISSON.mean(eta), clock)
                    * each.weight
                )
                scores = scale_rows(
                    side_by_side([subtract_row(each.design, origin), eta[:, None]]), residual
                )
                if each.cluster is not None:
                    scores, residual = sum_by(each.cluster, scores), sum_by(each.cluster, residual)
                centre = np.append(predictor.centre - origin, predictor.level)
                score = scores.T @ np.ones(len(residual)) - centre * residual.sum()
                totals["trends", (at, arm)] = np.array(
                    [score, centred_squares(scores, residual, centre)]
                )
        return totals

    def drifting(self, totals: Totals, fitted: Fit) -> list[int] | None:
        """The columns whose hazard ratios change, if any do or the linear predictor's does."""
        width = len(self.columns.mean)
        squares, arms, largest = np.zeros((3, len(fitted.causes), width + 1))
        for (at, index), (score, robust) in section(totals, "trends").items():
            arm, events = fitted.causes[at].arms[index], self.exposures.sets[at][index].events
            spread = np.zeros(width + 1)
            spread[arm.live] = np.diag(arm.gram) * arm.scale**2
            spread[-1] = arm.spread**2
            spread *= events.sum() * (events @ _clock(events) ** 2)
            # A code that few carry can meet only small residuals, hence the model's floor.
            variance = np.maximum(robust, spread * arm.noise / arm.size) * (spread > 0)
            squares[at] += share_of(score**2, variance)
            arms[at] += spread > 0
            largest[at] = np.maximum(largest[at], share_of(score**2, spread))
        p_values = chi2.sf(squares, np.maximum(arms, 1)) * max(np.count_nonzero(arms), 1)
        p_values = np.where(largest >= MATERIAL**2, p_values, 1).min(axis=0)
        if p_values.min() >= LEVEL:
            return None
        return [int(c) for c in np.argsort(p_values[:-1], kind="stable") if p_values[c] < LEVEL]

    def ratio_drifts(self, fitted: Fit, pair: tuple[int, int]) -> bool:
        """Whether the arms' own hazard ratio changes. The risks do not rest on that."""
        first, second = (self.exposures.sets[0][arm] for arm in pair)
        events, shared = first.events + second.events, (first.at_risk > 0) & (second.at_risk > 0)
        ratio = share_of(
            first.events @ share_of(second.at_risk, first.at_risk + second.at_risk),
            second.events @ share_of(first.at_risk, first.at_risk + second.at_risk),
        )
        chance = share_of(ratio * first.at_risk, ratio * first.at_risk + second.at_risk)
        information = events * chance * (1 - chance) * shared
        clock = _clock(information)
        score, spread = clock @ (first.events - events * chance), information @ clock**2
        arms = [fitted.arms[arm] for arm in pair]
        an_event = max(arm.weight * arm.noise / arm.size for arm in arms)  # its effective weight
        p_value = chi2.sf(share_of(score**2, spread * an_event), 1)
        return bool(p_value < LEVEL and score**2 >= MATERIAL**2 * spread * information.sum())


def _clock(events: Array) -> Array:
    """By step: the share of the events so far, less a half. Its mean over them is zero."""
    return share_of(np.cumsum(events) - events / 2, events.sum()) - 0.5
