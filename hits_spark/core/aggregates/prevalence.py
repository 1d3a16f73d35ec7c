"""What a column's mean and spread tell of how many patients have it."""

import numpy as np

from hits_spark.core.arrays import Array


def are_indicators(mean: Array, scale: Array) -> Array:
    """Which columns hold only 0 and 1."""
    return np.isclose(scale**2, mean * (1 - mean), rtol=1e-6, atol=0)


def carrier_share(mean: Array, variance: Array) -> Array:
    """By Cauchy and Schwarz, at least this share is not zero. It is exact for an indicator."""
    return np.divide(mean**2, mean**2 + variance, out=np.zeros_like(mean), where=variance > 0)


def few_carriers(mean: Array, variance: Array, count: int, least: int) -> Array:
    """For indicators and codes: whether some, but fewer than `least`, of `count` stand apart."""
    share = carrier_share(mean, variance)
    return (variance > 0) & (np.round(count * np.minimum(share, 1 - share)) < least)
