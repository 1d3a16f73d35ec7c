"""Run the chains until they agree."""

from dataclasses import dataclass

import numpy as np

from hits_spark.core.arrays import Array
from hits_spark.core.estimators.pooled.chains import CHAINS, Chains, Prior
from hits_spark.core.estimators.pooled.likelihood import Likelihood

DRAWS = 256
WARM_UP, ROUND, MOST_ROUNDS = 80, 256, 6  # in sweeps of each chain
GOOD_ENOUGH = 0.07  # the Monte Carlo error, in standard errors


@dataclass(frozen=True, eq=False)
class SlopeDraws:
    """In the likelihood's units."""

    draws: Array  # (K, DRAWS, p), moved to the mean of every sweep
    jumped: Array  # (K, p): how often the arm had a jump of its own
    monte_carlo_error: float  # of a typical patient's effect, in its standard errors

    @classmethod
    def sample(
        cls, likelihood: Likelihood, prior: Prior, jump_shares: Array, rng: np.random.Generator
    ) -> "SlopeDraws":
        chains = Chains(likelihood, prior, jump_shares, rng)
        for _ in range(WARM_UP):
            chains.step()
        kept, total, jumps = [], np.zeros_like(chains.slopes), np.zeros_like(likelihood.score)
        for rounds in range(1, MOST_ROUNDS + 1):
            for sweep in range(ROUND):
                chains.step()
                total += chains.slopes
                jumps += chains.large[1:].sum(axis=1)
                if sweep % (ROUND * CHAINS // DRAWS) == 0:
                    kept.append(chains.slopes)
            draws, means = np.concatenate(kept[::rounds], axis=1), total / (rounds * ROUND)
            between = _effect_variance(means, likelihood) / CHAINS
            error = float(np.sqrt(between / _effect_variance(draws, likelihood)))
            if error <= GOOD_ENOUGH:
                break
        draws += (means.mean(axis=1) - draws.mean(axis=1))[:, None]
        return cls(draws, jumps / (rounds * ROUND * CHAINS), error)


def _effect_variance(slopes: Array, likelihood: Likelihood) -> float:
    """How the arms' differences vary among (K, m, p) slopes, over patients like the cohort's."""
    apart = slopes - slopes.mean(axis=0)
    apart -= apart.mean(axis=1, keepdims=True)
    return float(np.sum(apart @ likelihood.information * apart) / (slopes.shape[1] - 1))
