"""The columns and outcomes that so few patients have that showing them would point to those."""

import numpy as np

from hits_spark.api.model import HITSModel
from hits_spark.core.aggregates.prevalence import are_indicators, carrier_share
from hits_spark.core.arrays import Array
from hits_spark.display.disclosure import Counts
from hits_spark.postestimation.feature_columns import code_columns


def indicators(model: HITSModel) -> Array:
    """Which of the design's columns hold only 0 and 1."""
    return are_indicators(model.fitted.columns.mean, model.fitted.columns.scale)


def held_by_few(model: HITSModel, mean: Array, variance: Array, count: int, least: int) -> Array:
    """The indicators and codes that some, but fewer than `least`, of `count` patients have."""
    counted = code_columns(model.encoding)
    share = carrier_share(mean, variance)
    carriers = np.round(count * np.minimum(share, 1 - share))
    return (indicators(model) | counted) & (variance > 0) & (carriers < least)


def rare_columns(model: HITSModel, least: int) -> Array:
    """Those that the page never names: a rare code can point to a patient."""
    columns, in_fit = model.fitted.columns, sum(model.summary.patients.values())
    return held_by_few(model, columns.mean, columns.scale**2, in_fit, least)


def few_events(model: HITSModel, counts: Counts) -> bool:
    """Whether an arm's mean outcome, read as a rate, would give away a small count."""
    means = model.summary.outcome_means
    return any(
        counts.small(patients) or counts.small(round(patients * min(means[arm], 1 - means[arm])))
        for arm, patients in model.summary.patients.items()
    )
