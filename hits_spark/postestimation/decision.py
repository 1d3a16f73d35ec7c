"""The plain values that a summary opens with, the decision among them."""

from collections.abc import Callable
from dataclasses import replace
from itertools import permutations
from typing import Any

import numpy as np

from hits_spark.core.estimators.pooled.posterior import Posterior
from hits_spark.core.inference.averages import average_effect
from hits_spark.core.outcomes.outcome import Outcome
from hits_spark.core.status import status_names
from hits_spark.display.overview import Decision, Overview
from hits_spark.options.calls import ReportOptions
from hits_spark.postestimation.contrasts import interval_table
from hits_spark.postestimation.feature_columns import rare_features
from hits_spark.postestimation.importance import Variation
from hits_spark.postestimation.nuisances import Model
from hits_spark.postestimation.summary import Summary

_MOST_NAMED = 3
_WORTH_NAMING = 0.1  # a feature's importance


def overview_of(
    model: Model,
    outcome: Outcome,
    summary: Summary,
    posterior: Callable[[], Posterior],
    options: ReportOptions,
) -> Overview:
    arms, fitted, alpha = model.roles.arm_names, model.fitted, options.alpha
    averages = {}
    for a, b in permutations(range(len(arms)), 2):
        effect, status = average_effect(fitted, (a, b), [fitted.populations["all"]], options.target)
        table = interval_table(effect, alpha).assign(status=status_names(status))
        averages[arms[a], arms[b]] = table.iloc[0]
    decision = None
    if averages and outcome.sign is not None:
        decision = _decision(model, posterior(), outcome.sign, averages, options)
    names = {arms[model.roles.arm_index(arm)]: str(name) for arm, name in options.arm_names.items()}
    return Overview(
        treatment=options.treatment_name or model.roles.treatment,
        arm_names=names,
        outcome=replace(outcome, name=options.outcome_name),
        unit=None if outcome.family.is_risk else options.outcome_unit,
        patients=summary.patients,
        left_out=summary.reasons,
        columns=len(model.encoding.names),
        compared=(arms[model.compared[0]], arms[model.compared[1]]) if averages else None,
        alpha=alpha,
        margin=options.margin if len(arms) == 2 else 0.0,
        averages=averages,
        decision=decision,
        warnings=summary.warnings,
    )


def _decision(
    model: Model,
    posterior: Posterior,
    sign: int,
    averages: dict[tuple[str, str], Any],
    options: ReportOptions,
) -> Decision:
    arms, margin, min_count = model.roles.arm_names, options.margin, options.min_count

    def needed(arm: str) -> float:
        """The lead that makes an arm the choice. The margin is the treated arm's, of two."""
        return 0.0 if len(arms) > 2 else margin * (1 if arm == arms[model.compared[0]] else -1)

    def lead(arm: str, other: str, figure: str = "estimate") -> float:
        return sign * averages[arm, other][figure] - needed(arm)

    best = max(arms, key=lambda arm: min(lead(arm, other) for other in arms if other != arm))
    others = [arm for arm in arms if arm != best]
    rivals = [arm for arm in others if min(lead(best, arm, "lower"), lead(best, arm, "upper")) <= 0]

    patients = model.fitted.populations["all"].count
    hidden = rare_features(model.encoding, model.fitted.columns, patients, min_count)
    modifiers: list[str] = []
    depends = False
    for other in others:
        pair = arms.index(best), arms.index(other)
        variation = Variation.of(model.fitted, posterior, model.encoding, pair)
        if variation.crosses(sign * needed(best) / _slope_of_the_mean(model)):
            depends, table = True, variation.table.query(f"importance >= {_WORTH_NAMING}")
            modifiers += [name for name in table["feature"] if name not in hidden]
    return Decision(best, rivals, depends, list(dict.fromkeys(modifiers))[:_MOST_NAMED])


def _slope_of_the_mean(model: Model) -> float:
    """What turns a margin into one on the linear predictor's scale."""
    cohort = model.fitted.populations["all"]
    return float(np.mean(cohort.slope) / cohort.weight)
