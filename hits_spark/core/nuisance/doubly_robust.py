"""Doubly robust scores: for each patient, a noisy but unbiased outcome under each arm."""

from dataclasses import dataclass, replace
from typing import get_args

import numpy as np

from hits_spark.core.arrays import Array
from hits_spark.options.calls import AverageOptions
from hits_spark.options.declaration import options_of

POPULATIONS = get_args(options_of(AverageOptions)["over"].type)


@dataclass(frozen=True, eq=False)
class ArmScores:
    """A batch of m patients. A matrix has a column for each of K arms."""

    arm: Array
    outcome: Array
    seen: Array  # 0 if the outcome is unknown, or else one over the chance that it is known
    expected: Array  # (m, K)
    propensity: Array  # (m, K)
    floor: Array  # (K,) where each arm's propensity is clipped

    @property
    def received(self) -> Array:
        return self.arm[:, None] == np.arange(len(self.floor))

    @property
    def chance(self) -> Array:
        return np.maximum(self.propensity, self.floor)

    @property
    def scores(self) -> Array:
        """Unbiased for the outcome under an arm if either `expected` or its `chance` is right."""
        counted = self.received * self.seen[:, None]
        return self.expected + counted * (self.outcome[:, None] - self.expected) / self.chance

    @property
    def known(self) -> Array:
        """Who had the arm, and has a known outcome."""
        return self.received & (self.seen > 0)[:, None]

    @property
    def clipped(self) -> Array:
        return self.propensity < self.floor

    def within(self, pair: tuple[int, int]) -> "ArmScores":
        """For a study of the patients who had one of these two arms."""
        either = self.propensity[:, pair].sum(axis=1, keepdims=True)
        return replace(self, propensity=self.propensity / np.maximum(either, 1e-300))

    def population_weights(self, pair: tuple[int, int], over: str) -> tuple[Array, Array]:
        """How much each patient counts in a population: given their features, and their arm too.

        The second is the first plus its first-order error, so a mean that is weighted by it needs
        no correction for having estimated the propensity.
        """
        chance, received = self.chance[:, pair], self.received[:, pair]
        if over == "all":
            return np.ones(len(chance)), np.ones(len(chance))
        if over == "overlap":
            other = chance[:, ::-1] / chance.sum(axis=1, keepdims=True)
            return chance[:, 0] * other[:, 0], (received * other**2).sum(axis=1)
        side = ("treated", "control").index(over)
        return chance[:, side], received[:, side].astype(float)
