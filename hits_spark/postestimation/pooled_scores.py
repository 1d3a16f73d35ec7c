"""The pooled effect and the choice, added to the debiased scores. Runs on an executor."""

from dataclasses import dataclass

import numpy as np

from hits_spark.core.arrays import Array, Matrix
from hits_spark.core.estimators.pooled.posterior import Posterior
from hits_spark.postestimation.row_scorer import Columns
from hits_spark.postestimation.scoring import INCONCLUSIVE, EffectScores

POOLED = ("_pooled", "_pooled_se", "_pooled_lower", "_pooled_upper", "_chance_better", "_choice")


@dataclass(frozen=True, eq=False)
class PooledScores:
    debiased: EffectScores
    posterior: Posterior

    @property
    def suffixes(self) -> list[str]:
        return [*self.debiased.suffixes, *POOLED]

    def __call__(self, loadings: Matrix, status: Array) -> Columns:
        scores, options = self.debiased, self.debiased.options
        columns = scores(loadings, status)
        effect, outcomes = self.posterior.effect(loadings, scores.pair)
        sign, largest = 1 if scores.higher_is_better else -1, scores.fitted.family.largest_effect
        lower, upper = np.clip(effect.interval(options.alpha), -largest, largest)
        benefit = effect if sign > 0 else -effect
        choice = np.where(benefit.value > options.margin, *scores.pair)
        if scores.rank:
            # Where another arm has nobody like the patient, the choice is within the pair.
            best = np.argmax(sign * outcomes, axis=1)
            choice = np.where(columns["_best_arm"] == INCONCLUSIVE, choice, best)
        choice[columns["_status"] == "unsupported"] = -1
        names = np.array([*scores.arm_names, INCONCLUSIVE], object)
        chance = 1 - benefit.p_above(options.margin)
        added = effect.value, effect.se, lower, upper, chance, names[choice]
        return columns | dict(zip(POOLED, added, strict=True))
