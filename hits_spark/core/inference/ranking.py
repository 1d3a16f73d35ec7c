"""Each patient's best arm, and the arms that cannot be ruled out."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from hits_spark.core.arrays import Array
from hits_spark.core.estimators.fit import Fit
from hits_spark.core.estimators.intervals import critical_value
from hits_spark.core.regression.arm import ArmEstimate
from hits_spark.core.status import Status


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
