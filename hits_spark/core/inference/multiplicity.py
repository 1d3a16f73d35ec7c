"""Error control over many tests, from a histogram of their p-values.

Patients share one fit, so their tests are dependent. Both rules hold under any dependence, and
rounding each p-value up to its bin's edge (by at most 0.5%) keeps that true.
"""

import numpy as np
from scipy.special import digamma

from hits_spark.core.arrays import Array

_EDGES = np.geomspace(1e-18, 1, 8400)


def histogram(p_values: Array) -> Array:
    return np.bincount(np.searchsorted(_EDGES, p_values), minlength=len(_EDGES))


def largest_rejected(counts: Array, rate: str, level: float) -> float:
    """The p-value at or below which to reject; negative if there is none.

    "fdr" is Benjamini and Yekutieli's step-up rule, and "fwer" is Holm's step-down rule.
    """
    edges, counts = _EDGES[counts > 0], counts[counts > 0]
    tests, rank = counts.sum(), np.cumsum(counts)
    if rate == "fdr":
        harmonic = digamma(tests + 1) + np.euler_gamma
        rejected = edges * tests * harmonic <= level * rank
    else:
        rejected = np.logical_and.accumulate(edges * (tests - rank + counts) <= level)
    return float(edges[rejected].max(initial=-1.0))


def holm_adjusted(p_values: Array) -> Array:
    """For a list that fits in memory. A NaN is no test, and stays NaN."""
    order = np.argsort(p_values)[: np.count_nonzero(~np.isnan(p_values))]
    adjusted = np.full(len(p_values), np.nan)
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)
