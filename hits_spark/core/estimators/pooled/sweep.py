"""One Gibbs sweep over the columns, for all chains at once.

An arm's slope is the sum of a shared part (index 0) and a part of its own (index 1 + arm). Each
part is normal, with one variance if it is small and another if it is large.
"""

import numpy as np

from hits_spark.core.arrays import Array
from hits_spark.core.jit import kernel, subroutine


@kernel
def sweep(
    information: Array,
    sharpness: Array,
    residual: Array,
    parts: Array,
    large: Array,
    variances: Array,
    log_chances: Array,
    uniforms: Array,
    normals: Array,
) -> None:
    """Draw every column's parts, and which of them are large, given the other columns.

    Args:
        information: (K, p, p).
        sharpness: (K, chains), a factor on the information and the score.
        residual: (K, chains, p), the score at the present slopes. It is used up.
        parts, large: (1 + K, chains, p), replaced by the draw.
        variances: (2, 1 + K, chains, p), of a small part and of a large one.
        log_chances: (K, chains, 2, 2), of each (shared is large, the arm's own is large).
        uniforms, normals: (K, chains, p) and (1 + K, chains, p).
    """
    arms, chains, columns = residual.shape
    score, precision, variance = np.empty(arms), np.empty(arms), np.empty(1 + arms)
    weights = np.empty(4)
    for j in range(columns):
        for chain in range(chains):
            for arm in range(arms):
                precision[arm] = sharpness[arm, chain] * information[arm, j, j]
                slope = parts[0, chain, j] + parts[1 + arm, chain, j]
                score[arm] = (
                    sharpness[arm, chain] * residual[arm, chain, j] + precision[arm] * slope
                )

            # The parts are integrated out, and a shared one is weighed against each arm's own:
            # drawn one at a time, either would keep the other from taking its place.
            for arm in range(arms):
                for state in range(4):
                    large[0, chain, j], large[1 + arm, chain, j] = state // 2, state % 2
                    weights[state] = 0.0
                    for part in range(1 + arms):
                        variance[part] = variances[large[part, chain, j], part, chain, j]
                    for other in range(arms):
                        is_large = large[1 + other, chain, j]
                        weights[state] += log_chances[other, chain, state // 2, is_large]
                    weights[state] += _log_evidence(score, precision, variance)
                state = _pick(weights, uniforms[arm, chain, j])
                large[0, chain, j], large[1 + arm, chain, j] = state // 2, state % 2

            for part in range(1 + arms):
                variance[part] = variances[large[part, chain, j], part, chain, j]
            pull, weight = _of_the_shared_part(score, precision, variance)
            shared = _draw(pull, weight, variance[0], normals[0, chain, j])
            for arm in range(arms):
                left = score[arm] - precision[arm] * shared
                apart = _draw(left, precision[arm], variance[1 + arm], normals[1 + arm, chain, j])
                change = shared + apart - parts[0, chain, j] - parts[1 + arm, chain, j]
                parts[1 + arm, chain, j] = apart
                _subtract(residual[arm, chain, j + 1 :], change, information[arm, j, j + 1 :])
            parts[0, chain, j] = shared


@subroutine
def _of_the_shared_part(score: Array, precision: Array, variance: Array) -> tuple[float, float]:
    """Its score and precision, once the arms' own parts are integrated out."""
    pull = weight = 0.0
    for arm in range(len(score)):
        kept = 1 / (1 + variance[1 + arm] * precision[arm])
        pull, weight = pull + kept * score[arm], weight + kept * precision[arm]
    return pull, weight


@subroutine
def _log_evidence(score: Array, precision: Array, variance: Array) -> float:
    pull, weight = _of_the_shared_part(score, precision, variance)
    spread = 1 + variance[0] * weight
    explained = variance[0] * pull**2 / spread
    for arm in range(len(score)):
        factor = 1 + variance[1 + arm] * precision[arm]
        explained += variance[1 + arm] * score[arm] ** 2 / factor
        spread *= factor
    return (explained - np.log(spread)) / 2


@subroutine
def _pick(log_weights: Array, uniform: float) -> int:
    largest, total = max(log_weights[0], log_weights[1], log_weights[2], log_weights[3]), 0.0
    for state in range(4):
        total += np.exp(log_weights[state] - largest)
        log_weights[state] = total
    state = 0
    while log_weights[state] < uniform * total:
        state += 1
    return state


@subroutine
def _draw(score: float, precision: float, prior_variance: float, normal: float) -> float:
    variance = prior_variance / (1 + prior_variance * precision)
    return variance * score + np.sqrt(variance) * normal


@subroutine
def _subtract(target: Array, times: float, row: Array) -> None:
    for i in range(len(row)):
        target[i] -= times * row[i]
