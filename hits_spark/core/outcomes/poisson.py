"""A count, a rate or a cost: the log-linear model. Only its mean need be right."""

import numpy as np

from hits_spark.core.arrays import Array
from hits_spark.core.outcomes.family import Family

_FINITE = 80.0  # the exponential of this fits in single precision


class Poisson(Family):
    name = "poisson"
    is_rate = True
    mean_range = (0.0, np.inf)
    least_noise = 4.0
    values = "zero or more"
    link_name = "log mean"
    ratio = "rate ratio"

    def link(self, mean: Array) -> Array:
        return np.log(mean)

    def mean(self, eta: Array) -> Array:
        return np.exp(np.clip(eta, -_FINITE, _FINITE))

    def slope(self, eta: Array) -> Array:
        return self.mean(eta)

    def curvature(self, eta: Array) -> Array:
        return np.ones_like(eta)

    def loss(self, outcome: Array, eta: Array) -> Array:
        return self.mean(eta) - outcome * eta

    def admits(self, outcome: Array) -> Array:
        return outcome >= 0


POISSON = Poisson()
