"""A time to an event: proportional hazards, read at a horizon.

The linear predictor is the logarithm of the cumulative hazard by the horizon.
"""

import numpy as np

from hits_spark.core.arrays import Array
from hits_spark.core.outcomes.family import Family
from hits_spark.core.outcomes.poisson import POISSON

_NEARLY_NONE = 1e-12


class Hazard(Family):
    """Its mean is the risk; or with a `horizon`, the time up to there that is `lost`, or is not."""

    name = "hazard"
    is_timed = True
    least_noise = 4.0
    link_name = "log hazard"
    ratio = "hazard ratio"

    def __init__(self, horizon: float | None = None, lost: bool = True) -> None:
        self.is_risk, self.mean_range, self._lost = horizon is None, (0.0, horizon or 1.0), lost

    def at(self, horizon: float, binary: bool, competing: bool) -> Family:
        return Hazard() if binary else Hazard(horizon, lost=competing)

    @property
    def likelihood(self) -> Family:
        """Given the baseline, an event is a count whose exposure is the cumulative hazard."""
        return POISSON

    def link(self, mean: Array) -> Array:
        share = np.clip(mean / self.largest_effect, _NEARLY_NONE, 1 - _NEARLY_NONE)
        return np.log(-np.log1p(-share)) if self._lost else -np.log(-np.log(share))

    def mean(self, eta: Array) -> Array:
        hazard = self._hazard(eta)
        return self.largest_effect * (-np.expm1(-hazard) if self._lost else np.exp(-hazard))

    def slope(self, eta: Array) -> Array:
        hazard = self._hazard(eta)
        return self.largest_effect * np.maximum(hazard * np.exp(-hazard), _NEARLY_NONE)

    def curvature(self, eta: Array) -> Array:
        return (1 - self._hazard(eta)) * (1 if self._lost else -1)

    def loss(self, outcome: Array, eta: Array) -> Array:
        return self.likelihood.loss(outcome, eta)

    def _hazard(self, eta: Array) -> Array:
        return POISSON.mean(eta if self._lost else -eta)
