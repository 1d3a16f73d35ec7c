"""A linear predictor: all that a pass over the table needs of an arm's fit."""

from dataclasses import dataclass

import numpy as np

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
        used = np.flatnonzero(self.slopes)
        return self.level + (dense(design[:, used]) - self.centre[used]) @ self.slopes[used]

    def toward(self, goal: "LinearPredictor", share: float) -> "LinearPredictor":
        level = float(self(goal.centre[None])[0])
        slopes = self.slopes + share * (goal.slopes - self.slopes)
        return LinearPredictor(level + share * (goal.level - level), goal.centre, slopes)
