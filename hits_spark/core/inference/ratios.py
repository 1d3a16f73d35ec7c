"""The ratio of two arms' expected outcomes."""

import numpy as np

from hits_spark.core.estimators.intervals import Effect, Normal


def log_ratio(effect: Effect) -> Normal:
    """By the delta method. NaN unless both arms' means are above zero."""
    family, arms = effect.family, (effect.treated, effect.control)
    means = np.array([family.mean(arm.value) for arm in arms])
    means[:, (means <= 0).any(axis=0)] = np.nan
    a, b = np.array([family.slope(arm.value) for arm in arms]) / means
    variance = a**2 * effect.treated.variance + b**2 * effect.control.variance
    return Normal(np.log(means[0] / means[1]), variance - 2 * a * b * effect.covariance)
