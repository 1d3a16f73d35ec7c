"""The inverse of a Cholesky factor, which gains and loses one variable at a time.

For k variables with the matrix H, `factor.T @ factor` is inv(H). The factor is lower triangular,
and zero outside its first k rows. A solve is then two products, which vectorise where
substitution cannot.

Inner loops run on into the zeros, to a multiple of PADDING, so that none ends in a slow remainder.
They count in unsigned integers, for which numba drops its check for a negative index.
"""

import numpy as np

from hits_spark.core.arrays import Array
from hits_spark.core.jit import subroutine

PADDING = 16  # the factor and its vectors need this much room beyond the largest k


@subroutine
def solve(factor: Array, k: int, vector: Array, out: Array) -> float:
    """Put `inv(H) @ vector` in `out`, and return its product with `vector`."""
    for j in range(padded(k)):
        out[j] = 0.0
    product = 0.0
    for i in range(0, k, 4):
        q, r, s, t = np.uint64(i), np.uint64(i + 1), np.uint64(i + 2), np.uint64(i + 3)
        a = b = c = d = factor.dtype.type(0)
        for j in range(padded(i + 4)):
            a += factor[q, j] * vector[j]
            b += factor[r, j] * vector[j]
            c += factor[s, j] * vector[j]
            d += factor[t, j] * vector[j]
        for j in range(padded(i + 4)):
            out[j] += a * factor[q, j] + b * factor[r, j] + c * factor[s, j] + d * factor[t, j]
        product += a * a + b * b + c * c + d * d
    return product


@subroutine
def append(factor: Array, k: int, solved: Array, pivot: float) -> None:
    """Add a variable, given `solve` of its column and its variance given the others."""
    unit = factor.dtype.type(1 / np.sqrt(pivot))
    for j in range(padded(k)):
        factor[k, j] = -unit * solved[j]
    factor[k, k] = unit


@subroutine
def remove(factor: Array, k: int, position: int) -> None:
    """Delete a variable: Givens rotations gather its column in the last row, which is dropped."""
    gathered = factor[position, position]
    factor[position, position] = 0.0
    for i in range(position + 1, k):
        entry = factor[i, position]
        for j in range(np.uint64(position), np.uint64(i + 1)):
            factor[i, j] = factor[i, j + np.uint64(1)]
        length = np.sqrt(gathered * gathered + entry * entry)
        cos, sin, gathered = gathered / length, entry / length, length
        above, below = np.uint64(i - 1), np.uint64(i)
        for j in range(padded(i)):
            upper, lower = factor[above, j], factor[below, j]
            factor[above, j], factor[below, j] = (
                cos * lower - sin * upper,
                cos * upper + sin * lower,
            )
    clear(factor, k - 1, k)


@subroutine
def clear(factor: Array, first: int, k: int) -> None:
    """Drop the last variables, from `first` on."""
    for i in range(first, k):
        for j in range(padded(i + 1)):
            factor[i, j] = 0.0


@subroutine
def padded(k: int) -> np.uint64:
    return np.uint64((k + PADDING - 1) // PADDING * PADDING)
