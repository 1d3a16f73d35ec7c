"""The cohort as the propensity weights it: the doubly robust average, balance, and curves."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hits_spark.api.model import HITSModel
from hits_spark.core.aggregates.totals import Totals
from hits_spark.core.estimators.intervals import critical_value
from hits_spark.core.nuisance.censoring import EVENT
from hits_spark.diagnostics.privacy import held_by_few
from hits_spark.display.disclosure import runs_of_at_least
from hits_spark.postestimation.eligible import Eligible
from hits_spark.postestimation.robust_averages import GroupScores, RobustAverages
from hits_spark.postestimation.robust_scorer import Propensity, RobustScorer, cross_fitted

_TIMES = 50
_DISAGREEMENT_LEVEL = 0.01


@dataclass(frozen=True, eq=False)
class Weighting:
    average: Any  # a row of `average_effect`
    disagrees: bool  # with the outcome model's average
    balance: pd.DataFrame  # feature, its standardised difference before and after, and rare
    curves: list[pd.DataFrame]  # of the treated and the control: time and risk. Only if censored
    warnings: list[str]

    @classmethod
    def of(
        cls,
        model: HITSModel,
        frame: Any,
        *,
        target: str = "sample",
        alpha: float = 0.05,
        min_count: int = 5,
        propensity: Propensity = None,
    ) -> "Weighting":
        cohort, scorer = cross_fitted(model, frame, propensity)
        scores, sums = GroupScores(scorer), _WeightedSums(scorer)
        totals = cohort.run(
            lambda each: scores(each) | sums(each), "Weighting", whole_clusters=True
        )
        averages, wider = (
            RobustAverages.summed(totals, cohort, scores, whom) for whom in (target, "population")
        )
        horizon = model.roles.horizon
        return cls(
            average=averages.table(alpha).iloc[0],
            disagrees=_disagree(wider.table(alpha), model.average_effect(target="population")),
            balance=_balance(model, totals, min_count),
            curves=[_curve(totals, arm, horizon, min_count) for arm in model.compared if horizon],
            warnings=averages.warnings,
        )


def _disagree(robust: pd.DataFrame, modelled: pd.DataFrame) -> bool:
    """By Hausman's test, and by more than the outcome model's own standard error."""
    noise = np.sqrt(max(robust["se"][0] ** 2 - modelled["se"][0] ** 2, 0))
    tolerance = max(modelled["se"][0], critical_value(_DISAGREEMENT_LEVEL / 2) * noise)
    return bool(abs(robust["estimate"][0] - modelled["estimate"][0]) > tolerance)


@dataclass(frozen=True, eq=False)
class _WeightedSums:
    """Runs on an executor."""

    scorer: RobustScorer

    def __call__(self, eligible: Eligible) -> Totals:
        scores, censoring, totals = (
            self.scorer(eligible),
            self.scorer.models.plan.censoring,
            Totals(),
        )
        for arm in self.scorer.pair:
            members = scores.arm == arm
            rows = eligible.rows.where(members)
            design, before = rows.design, rows.sampling_weight
            after = before / scores.chance[members, arm]
            squares = design.multiply(design) if sparse.issparse(design) else design**2
            totals["weights", arm] = np.array([len(before), before.sum(), after.sum()])
            totals["features", arm] = np.array(
                [design.T @ before, design.T @ after, squares.T @ before]
            )
            if censoring is not None:
                weight, share = (
                    after * scores.seen[members],
                    rows.outcome / censoring.follow_up.horizon,
                )
                event = (rows.observed == EVENT) & (share <= 1) & (weight > 0)
                step = np.maximum(np.ceil(share[event] * _TIMES) - 1, 0).astype(int)
                counts = [np.bincount(step, amount, _TIMES) for amount in (None, weight[event])]
                totals["events", arm], totals["followed", arm] = np.array(counts), weight.sum()
        return totals


def _balance(model: HITSModel, totals: Totals, min_count: int) -> pd.DataFrame:
    means, variances, rare = [], [], np.zeros(len(model.encoding.names), bool)
    for arm in model.compared:
        patients, before, after = totals["weights", arm]
        mean, weighted, square = totals["features", arm] / [[before], [after], [before]]
        means.append(np.array([mean, weighted]))
        variances.append(np.maximum(square - mean**2, 0))
        rare |= held_by_few(model, mean, variances[-1], int(patients), min_count)
    spread = np.sqrt(np.mean(variances, axis=0))
    kept = (spread > 0) & (model.fitted.columns.scale > 0) & model.fitted.columns.distinct
    kept[len(kept) - len(model.encoding.terms) :] = False
    before, after = (means[0] - means[1])[:, kept] / spread[kept]
    names = np.array(model.encoding.names, object)[kept]
    table = pd.DataFrame({"feature": names, "before": before, "after": after, "rare": rare[kept]})
    return table.sort_values("before", key=abs, ascending=False, ignore_index=True)


def _curve(totals: Totals, arm: int, horizon: float, min_count: int) -> pd.DataFrame:
    """The cumulative incidence. From one point to the next, at least `min_count` have the event."""
    events, weights = totals["events", arm]
    starts = runs_of_at_least(events, min_count)
    ends = np.append(starts, _TIMES) if starts.size else np.zeros(1, int)
    risk = np.append(0, np.cumsum(weights))[ends] / totals["followed", arm]
    return pd.DataFrame({"time": ends * horizon / _TIMES, "risk": risk})
