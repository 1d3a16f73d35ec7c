"""Doubly robust scores: for each patient, a noisy but unbiased outcome under each arm."""

from dataclasses import dataclass

import numpy as np

from hits_spark.core.arrays import Array

# Propensities are kept this far from 0, so that no patient counts for more than 100.
CLIP = 0.01
POPULATIONS = ("all", "treated", "control", "overlap")


def doubly_robust(expected: Array, outcome: Array, received: Array, chance: Array) -> Array:
    """Unbiased for the outcome under an arm if either `expected` or its `chance` is right."""
    return expected + received * (outcome - expected) / chance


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
        counted = self.received * self.seen[:, None]
        return doubly_robust(self.expected, self.outcome[:, None], counted, self.chance)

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
