"""What sampling weights do to a variance when they depend on the outcome.

Kish's effective size takes the weights to say nothing of the residuals. Where controls were
sampled, the heavy weights go with small residuals, and the variance is far less than it implies.
"""

from dataclasses import dataclass

import numpy as np

from hits_spark.core.arrays import Array


@dataclass(frozen=True, eq=False)
class WeightedSquares:
    """Sums of 1, a value and its square: under the weights, and under the sampling weight again."""

    sums: Array  # (2, 3)

    @classmethod
    def of(cls, values: Array, weight: Array, sampling_weight: Array) -> "WeightedSquares":
        return cls(np.array([weight, weight * sampling_weight]) @ np.vander(values, 3, True))

    def __add__(self, other: "WeightedSquares") -> "WeightedSquares":
        return WeightedSquares(self.sums + other.sums)

    @property
    def share(self) -> float:
        """The variance of the values' weighted mean, over what Kish's size implies."""
        mean = self.sums[0, 1] / self.sums[0, 0]
        plain, weighted = self.sums @ [mean**2, -2 * mean, 1] / self.sums[:, 0]
        return round(float(weighted / plain), 9) if plain > 0 else 1.0
