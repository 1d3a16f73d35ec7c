"""The plain values that a summary opens with, the decision among them."""

from itertools import combinations
from typing import Any

import numpy as np

from hits_spark.api.parts import ModelParts
from hits_spark.core.inference.averages import average_effect
from hits_spark.core.status import status_names
from hits_spark.display.disclosure import SMALLEST_SHOWN
from hits_spark.display.names import DisplayNames
from hits_spark.display.overview import Decision, Overview
from hits_spark.postestimation.contrasts import interval_table
from hits_spark.postestimation.estimand import outcome_phrase
from hits_spark.postestimation.feature_columns import rare_features
from hits_spark.postestimation.importance import Variation

_MOST_NAMED = 3
_WORTH_NAMING = 0.1  # a feature's importance


def overview_of(
    model: ModelParts,
    alpha: float,
    target: str,
    margin: float,
    names: DisplayNames,
    min_count: int = SMALLEST_SHOWN,
) -> Overview:
    arms, family = model.arms, model.estimator.family
    pairs = [(b, a) for a, b in combinations(range(len(arms)), 2)]
    averages = {
        (arms[a], arms[b]): _average(model, (a, b), alpha, target)
        for pair in pairs
        for a, b in (pair, pair[::-1])
    }
    decision = None
    if pairs and model.knows_direction:
        decision = _decision(model, averages, margin, min_count)
    labels = {arms[model.roles.arm_index(arm)]: str(name) for arm, name in names.arm_names.items()}
    return Overview(
        treatment=names.treatment_name or model.roles.treatment,
        arm_names=labels,
        outcome=outcome_phrase(model.roles, model.encoding.rules, family, names.outcome_name),
        unit=names.outcome_unit if family == "gaussian" else None,
        binary=family == "binomial",
        higher_is_better=model.estimator.higher_is_better,
        patients=model.summary.patients,
        left_out=model.summary.reasons,
        columns=len(model.encoding.names),
        compared=(model.treated, model.control) if pairs else None,
        alpha=alpha,
        margin=margin if len(arms) == 2 else 0.0,
        averages=averages,
        decision=decision,
        warnings=model.summary.warnings,
    )


def _average(model: ModelParts, pair: tuple[int, int], alpha: float, target: str) -> Any:
    effect, status = average_effect(model.fitted, pair, [model.fitted.populations["all"]], target)
    return interval_table(effect, alpha).assign(status=status_names(status)).iloc[0]


def _decision(
    model: ModelParts, averages: dict[tuple[str, str], Any], margin: float, min_count: int
) -> Decision:
    arms, sign = model.arms, 1 if model.estimator.higher_is_better else -1

    def needed(arm: str) -> float:
        """The lead that makes an arm the choice. The margin is the treated arm's, of two."""
        return 0.0 if len(arms) > 2 else margin * (1 if arm == model.treated else -1)

    def lead(arm: str, other: str, figure: str = "estimate") -> float:
        return sign * averages[arm, other][figure] - needed(arm)

    best = max(arms, key=lambda arm: min(lead(arm, other) for other in arms if other != arm))
    others = [arm for arm in arms if arm != best]
    rivals = [arm for arm in others if min(lead(best, arm, "lower"), lead(best, arm, "upper")) <= 0]

    patients = sum(model.summary.patients.values())
    hidden = rare_features(model.encoding, model.fitted.columns, patients, min_count)
    modifiers: list[str] = []
    depends = False
    for other in others:
        pair = arms.index(best), arms.index(other)
        variation = Variation.of(model.fitted, model.pooled_fit(), model.encoding, pair)
        if variation.crosses(sign * needed(best) / _slope_of_the_mean(model)):
            depends, table = True, variation.table.query(f"importance >= {_WORTH_NAMING}")
            modifiers += [name for name in table["feature"] if name not in hidden]
    return Decision(best, rivals, depends, list(dict.fromkeys(modifiers))[:_MOST_NAMED])


def _slope_of_the_mean(model: ModelParts) -> float:
    """What turns a margin into one on the linear predictor's scale."""
    cohort = model.fitted.populations["all"]
    return float(np.mean(cohort.slope) / cohort.weight)
