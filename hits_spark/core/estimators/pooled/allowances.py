"""Two corrections of the draws, for what the prior gets wrong. Both were set by simulation."""

import numpy as np

from hits_spark.core.arrays import Array
from hits_spark.core.estimators.pooled.chains import Prior
from hits_spark.core.estimators.pooled.likelihood import Likelihood

# The draws are spread by up to this share more; by half of it where a typical background would
# be `_HALF_DETECTABLE` standard errors from zero.
WIDENING, _HALF_DETECTABLE = 0.5, 4.0
# The arms' mean differences are halved if they hold this share of the draws' variance.
_HALF_RELIABLE = 0.2


def widened(draws: Array, sizes: Array, prior: Prior) -> Array:
    """Modifiers too faint to detect leave the posterior too sure. `draws` are (K, m, p)."""
    difference_variance = 2 * np.mean(1 / sizes)
    detectability = prior.own_background**2 / (difference_variance * np.sqrt(2 * draws.shape[2]))
    mean = draws.mean(axis=1, keepdims=True)
    return mean + (1 + WIDENING / (1 + detectability / _HALF_DETECTABLE)) * (draws - mean)


def doubted(draws: Array, likelihood: Likelihood, normals: Array) -> Array:
    """The prior never lets the effect be the same for everyone, though often it nearly is.

    So where the arms' differences are mostly noise, they move from the mean into the spread.
    """
    apart = draws - draws.mean(axis=0)
    mean = apart.mean(axis=1, keepdims=True)
    seen, thought = (np.mean(each @ likelihood.information * each) for each in (mean, apart))
    doubt = 1 / (1 + (seen / thought / _HALF_RELIABLE) ** 4)
    return draws + doubt * mean * (normals[:, None] - 1)
