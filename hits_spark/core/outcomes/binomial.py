"""A yes or no: the logistic model."""

import numpy as np
from scipy.special import expit, logit

from hits_spark.core.arrays import Array
from hits_spark.core.outcomes.family import Family


class Binomial(Family):
    name = "binomial"
    is_risk = True
    mean_range = (0.0, 1.0)
    least_noise = 4.0
    values = "0 and 1"
    link_name = "log odds"
    ratio = "odds ratio"

    def link(self, mean: Array) -> Array:
        return logit(mean)

    def mean(self, eta: Array) -> Array:
        return expit(eta)

    def slope(self, eta: Array) -> Array:
        # The floor keeps the working response of a near-certain patient finite.
        return np.maximum(expit(eta) * expit(-eta), 1e-12)

    def curvature(self, eta: Array) -> Array:
        return 1 - 2 * expit(eta)

    def loss(self, outcome: Array, eta: Array) -> Array:
        return np.logaddexp(0, eta) - outcome * eta

    def admits(self, outcome: Array) -> Array:
        return (outcome == 0) | (outcome == 1)

    def mean_in_place(self, eta: Array) -> None:
        """Several times as quick as `expit`, which has no vector form."""
        with np.errstate(over="ignore"):
            np.exp(np.negative(eta, out=eta), out=eta)
        np.reciprocal(np.add(eta, 1, out=eta), out=eta)


BINOMIAL = Binomial()
