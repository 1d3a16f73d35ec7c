"""Small linear and logistic regressions, by Newton steps whose passes many of them share."""

from dataclasses import dataclass, replace

import numpy as np

from hits_spark.core.arrays import Array
from hits_spark.core.family import FAMILIES

_SETTLED = 0.1  # a squared step, in standard errors; the last is taken without a pass
_LEVEL_RIDGE = 1e-4


@dataclass(frozen=True, eq=False)
class Refit:
    """Of a response on `x`, whose first column is the intercept."""

    family: str
    ridge: float
    coefficients: Array
    settled: bool = False
    previous: tuple[float, Array] | None = None  # the best loss so far, and where

    def __call__(self, x: Array) -> Array:
        return FAMILIES[self.family].mean(x @ self.coefficients)

    def sums(self, x: Array, response: Array, weight: Array) -> dict[str, Array]:
        """What `updated` needs of a batch. Runs on an executor."""
        family, counted = FAMILIES[self.family], weight > 0
        x, response, weight = x[counted], response[counted], weight[counted]
        eta = x @ self.coefficients
        rooted = x * np.sqrt(weight * family.slope(eta))[:, None]
        loss = weight @ (np.logaddexp(0, eta) - response * eta)
        return {
            "scalars": np.array([weight.sum(), weight @ weight, loss]),
            "score": (weight * (response - family.mean(eta))) @ x,
            "information": rooted.T @ rooted,
        }

    def updated(self, sums: dict[str, Array]) -> "Refit":
        weight, squared_weight, loss = sums["scalars"]
        to_patients, start = weight / squared_weight, self.coefficients
        ridge = np.full(len(start), self.ridge)
        ridge[0] = 0 if self.family == "gaussian" else min(self.ridge, _LEVEL_RIDGE)
        loss = to_patients * loss + ridge @ start**2 / 2
        if self.previous is not None and loss > self.previous[0]:
            return replace(self, coefficients=(start + self.previous[1]) / 2)
        score = to_patients * sums["score"] - ridge * start
        step = np.linalg.solve(to_patients * sums["information"] + np.diag(ridge), score)
        settled = self.family == "gaussian" or step @ score < _SETTLED
        return replace(self, coefficients=start + step, settled=settled, previous=(loss, start))
