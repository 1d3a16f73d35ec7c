"""How the compared arms differed before treatment."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hits_spark.api.model import HITSModel
from hits_spark.core.aggregates.cohort import Cohort, CohortMoments, arm_moments
from hits_spark.core.aggregates.moments import Moments
from hits_spark.core.regression.arm import Arm
from hits_spark.diagnostics.rarity import held_by_few

IMBALANCED = 0.1


def feature_moments(model: HITSModel, cohort: Cohort | None) -> list[Moments] | None:
    """Of the treated and the control: their features, then a 1 or a 0 in place of the outcome.

    A linear fit keeps these. A logistic or censored one keeps them only under weights of its own,
    and so needs a pass over the `cohort`.
    """
    if model.estimator.family == "gaussian" and model.roles.horizon is None:
        compared = [_kept_moments(model.fitted.arms[arm]) for arm in model.compared]
    elif cohort is not None:
        arms = CohortMoments.of(cohort.total(arm_moments, "Comparing the arms")).arms
        compared = [arms[arm] for arm in model.compared]
    else:
        return None
    return [_labelled(sums, label) for sums, label in zip(compared, (1.0, 0.0), strict=True)]


def _kept_moments(arm: Arm) -> Moments:
    scatter = np.zeros((len(arm.mean) + 1,) * 2)
    scatter[np.ix_(arm.live, arm.live)] = arm.weight * arm.gram * np.outer(arm.scale, arm.scale)
    mean = np.append(arm.mean, arm.outcome_mean)
    return Moments(arm.count, arm.weight, arm.weight**2 / arm.size, mean, scatter)


def _labelled(moments: Moments, label: float) -> Moments:
    scatter = np.pad(moments.scatter[:-1, :-1], (0, 1))
    return replace(moments, mean=np.append(moments.mean[:-1], label), scatter=scatter)


def balance_table(model: HITSModel, arms: list[Moments], min_count: int = 5) -> pd.DataFrame:
    """Standardised differences, largest first. A `rare` one would give away a small count."""
    treated, control = arms
    spread = np.sqrt((treated.variance + control.variance)[:-1] / 2)
    rare = [held_by_few(model, a.mean[:-1], a.variance[:-1], a.count, min_count) for a in arms]
    kept = (spread > 0) & model.fitted.columns.distinct
    kept[len(kept) - len(model.encoding.terms) :] = False
    table = pd.DataFrame(
        {
            "feature": np.array(model.encoding.names, object)[kept],
            "difference": (treated.mean - control.mean)[:-1][kept] / spread[kept],
            "rare": np.logical_or(*rare)[kept],
        }
    )
    return table.sort_values("difference", key=abs, ascending=False, ignore_index=True)
