"""Three ways to estimate each patient's effect from one fit, judged as grounds for a choice."""

from collections.abc import Iterator

import numpy as np

from hits_spark.core.inference.averages import average_effect
from hits_spark.core.inference.pooling import pool_arms
from hits_spark.simulation.measures import ALPHA, Record, judge_choices
from hits_spark.simulation.trial import PAIR, Trial


def debiased(trial: Trial) -> Iterator[Record]:
    trial, _ = trial.expanded
    effect = trial.fit().compare(PAIR, trial.loadings)[0]
    return judge_choices(effect.value, effect.interval(ALPHA), trial.truth)


def average(trial: Trial) -> Iterator[Record]:
    """Everyone is given the average effect, with its interval."""
    fitted = trial.expanded[0].fit()
    effect, _ = average_effect(fitted, PAIR, [fitted.populations["all"]])
    everyone = np.full(len(trial.truth), effect.value[0])
    return judge_choices(everyone, effect.interval(ALPHA), trial.truth)


def pooled(trial: Trial) -> Iterator[Record]:
    trial, terms = trial.expanded
    effect, _ = pool_arms(trial.fit(), terms=terms).effect(trial.loadings, PAIR)
    return judge_choices(effect.value, effect.interval(ALPHA), trial.truth)
