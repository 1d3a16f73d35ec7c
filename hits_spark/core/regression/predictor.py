"""A linear predictor: all that a pass over the table needs of an arm's fit."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hits_spark.core.arrays import Array, Matrix, dense


@dataclass(frozen=True, eq=False)
class LinearPredictor:
    """level + (row - centre)' slopes, in the design's units."""

    level: float
    centre: Array
    slopes: Array

    @classmethod
    def of(
        cls, level: float, centre: Array, live: Array, coefficients: Array, scale: Array
    ) -> "LinearPredictor":
        """From coefficients on the `live` columns, which were divided by `scale`."""
        slopes = np.zeros_like(centre)
        slopes[live] = coefficients / scale
        return cls(level, centre, slopes)

    def __call__(self, design: Matrix) -> Array:
        # Centring matters only where it saves digits, and would fill a sparse design in.
        if sparse.issparse(design) and np.abs(self.centre) @ np.abs(self.slopes) < 1e3:
            return self.level - self.centre @ self.slopes + design @ self.slopes
        used = np.flatnonzero(self.slopes)
        return self.level + (dense(design[:, used]) - self.centre[used]) @ self.slopes[used]

    def toward(self, goal: "LinearPredictor", share: float) -> "LinearPredictor":
        level = float(self(goal.centre[None])[0])
        slopes = self.slopes + share * (goal.slopes - self.slopes)
        return LinearPredictor(level + share * (goal.level - level), goal.centre, slopes)
