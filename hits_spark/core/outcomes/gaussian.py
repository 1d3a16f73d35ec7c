"""A measurement, or a time: the linear model."""

import numpy as np

from hits_spark.core.arrays import Array
from hits_spark.core.outcomes.family import Family


class Gaussian(Family):
    name = "gaussian"
    is_linear = True

    def link(self, mean: Array) -> Array:
        return np.asarray(mean)

    def mean(self, eta: Array) -> Array:
        return np.asarray(eta)

    def slope(self, eta: Array) -> Array:
        return np.ones_like(eta)

    def curvature(self, eta: Array) -> Array:
        return np.zeros_like(eta)

    def loss(self, outcome: Array, eta: Array) -> Array:
        return (outcome - eta) ** 2 / 2


GAUSSIAN = Gaussian()
