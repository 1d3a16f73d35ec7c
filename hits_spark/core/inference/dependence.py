"""Does a response depend on any of a few columns? A test of each covariance, from sums."""

from dataclasses import dataclass

import numpy as np

from hits_spark.core.aggregates.moments import Moments
from hits_spark.core.arrays import Array, row_dots, sum_by
from hits_spark.core.estimators.intervals import Normal


@dataclass(frozen=True, eq=False)
class Dependence:
    moments: Moments  # over independent units: of 1, the response, the columns and their products

    @classmethod
    def of(cls, response: Array, x: Array, weight: Array, cluster: Array | None) -> "Dependence":
        """From whole clusters. Runs on an executor."""
        terms = np.column_stack([np.ones(len(x)), response, x, x * response[:, None]])
        terms *= weight[:, None]
        return cls(Moments.of(terms if cluster is None else sum_by(cluster, terms)))

    def __add__(self, other: "Dependence") -> "Dependence":
        return Dependence(self.moments + other.moments)

    @property
    def p_values(self) -> Array:
        """By column, with a sandwich variance. It is 1 where either does not vary."""
        means = self.moments.mean / self.moments.mean[0]
        response, (x, product) = means[1], np.split(means[2:], 2)
        each = np.eye(len(x))
        influence = np.column_stack([2 * response * x - product, -x, -response * each, each])
        weight = self.moments.count * self.moments.mean[0]
        variance = row_dots(influence @ self.moments.scatter, influence) / weight**2
        covariance = product - response * x
        return np.where(np.abs(covariance) > 1e-9, Normal(covariance, variance).p_value, 1.0)
