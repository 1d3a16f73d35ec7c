"""Error control over many tests, from a histogram of their p-values.

Patients share one fit, so their tests are dependent. Both rules hold under any dependence, and
rounding each p-value up to its bin's edge (by at most 0.5%) keeps that true.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from scipy.special import digamma

from hits_spark.core.arrays import Array
from hits_spark.core.estimators.fit import Fit
from hits_spark.core.estimators.intervals import critical_value
from hits_spark.core.regression.arm import ArmEstimate
from hits_spark.core.status import Status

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


def rank_arms(
    fitted: Fit, estimates: Sequence[ArmEstimate], *, sign: int, alpha: float
) -> tuple[Array, Array]:
    """The arm with the best estimate (m,), and which arms may be the best (m, K).

    An arm is ruled out when another beats it at the one-sided level alpha / (K - 1). The truly
    best arm faces K - 1 such tests, so it stays in with probability 1 - alpha or more. `sign`
    is 1 if higher is better.
    """

    threshold = critical_value(alpha / (len(estimates) - 1))
    values = np.column_stack([estimate.value for estimate in estimates])
    supported = [estimate.status < Status.UNSUPPORTED for estimate in estimates]
    possible = np.ones(values.shape, bool)
    for first, second in combinations(range(len(estimates)), 2):
        effect = fitted.effect((first, second), estimates[first], estimates[second])
        z = sign * effect.on_link_scale.z_above(0) * (supported[first] & supported[second])
        possible[:, second] &= z <= threshold
        possible[:, first] &= -z <= threshold
    return np.argmax(sign * values, axis=1), possible
