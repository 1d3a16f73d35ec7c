"""The columns and outcomes that so few patients have that showing them would point to those."""

import numpy as np

from hits_spark.api.model import HITSModel
from hits_spark.core.arrays import Array
from hits_spark.display.disclosure import Counts
from hits_spark.features.encoding import Numbers


def indicators(model: HITSModel) -> Array:
    """Which of the design's columns hold only 0 and 1."""
    mean, scale = model.fitted.columns.mean, model.fitted.columns.scale
    return np.isclose(scale**2, mean * (1 - mean), rtol=1e-6, atol=0)


def held_by_few(model: HITSModel, mean: Array, variance: Array, count: int, least: int) -> Array:
    """The indicators and codes that some, but fewer than `least`, of `count` patients have."""
    codes = [
        isinstance(block, Numbers) and block.layout == "codes"
        for block in model.encoding.blocks
        for _ in block.names
    ]
    counted = np.append(codes, np.zeros(len(model.encoding.terms), bool))
    # By Cauchy and Schwarz, at least this share is not zero. It is exact for an indicator.
    share = np.divide(mean**2, mean**2 + variance, out=np.zeros_like(mean), where=variance > 0)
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
