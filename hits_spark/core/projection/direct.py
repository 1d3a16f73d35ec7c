"""The case lam = 0, where the constraints say Gu = x."""

import numpy as np
from scipy.linalg import lapack

from hits_spark.core.arrays import Array
from hits_spark.core.forms import mirror_upper
from hits_spark.core.projection.gram import Gram
from hits_spark.core.projection.results import INFEASIBLE, SOLVED, Attempt

IN_RANGE = 1e-7  # how far rounding may put a unit loading from the range of G


def solve(gram: Gram, loadings: Array) -> Attempt:
    """Solve Gu = x for (m, p) unit loadings. Those outside the range of G are infeasible."""
    basis, attempt = gram.basis, Attempt.blank(*loadings.shape)
    if len(basis.kept):
        scale = gram.scale[basis.kept]
        kept = loadings.take(basis.kept, axis=1) / scale
        solution = lapack.dpotrs(basis.factor, kept.T)[0].T
        attempt.variance[:] = np.einsum("ij,ij->i", solution, kept)
        attempt.directions[:, basis.kept] = solution / scale
    missed = np.abs(unreachable(gram, loadings))
    attempt.outcome[:] = np.where((missed > IN_RANGE).any(axis=1), INFEASIBLE, SOLVED)
    # Each dropped column gives a null vector d of G, and a feasible lam is at least x'd / |d|_1.
    lengths = 1 + gram.scale[basis.dropped] * (1 / gram.scale[basis.kept] @ abs(basis.combination))
    attempt.needed[:] = (missed / lengths).max(axis=1, initial=0.0)
    return attempt


def unreachable(gram: Gram, loadings: Array) -> Array:
    """(m, p - rank): x - Gu on the dropped columns, for the u that fits the kept ones."""
    return loadings @ null_vectors(gram)


def inverse(gram: Gram) -> Array:
    """(p, p): takes a loading in the range of G to the direction that `solve` gives it."""
    kept, p = gram.basis.kept, len(gram.matrix)
    padded = np.zeros((len(kept) + 1,) * 2)
    padded[:-1, :-1] = lapack.dpotri(gram.basis.factor)[0]
    mirror_upper(padded)
    # A dropped column takes the row of zeros.
    order = np.full(p, len(kept))
    order[kept] = np.arange(len(kept))
    matrix = padded.take(order, axis=0).take(order, axis=1)
    matrix /= gram.scale
    matrix /= gram.scale[:, None]
    return matrix


def null_vectors(gram: Gram) -> Array:
    """(p, p - rank): a vector d with Gd = 0 for each dropped column, at which it is 1."""
    basis, scale = gram.basis, gram.scale
    vectors = np.zeros((len(scale), len(basis.dropped)))
    vectors[basis.dropped] = np.eye(len(basis.dropped))
    vectors[basis.kept] = -basis.combination * scale[basis.dropped] / scale[basis.kept, None]
    return vectors
