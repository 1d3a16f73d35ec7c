"""A Gram matrix, and the factorisations that the solvers share."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack, qr, solve_triangular

from hits_spark.core.arrays import Array
from hits_spark.errors import HITSError

# Variances of combinations of standardised columns:
NULL = 1e-11  # below this, zero but for rounding
NEGATIVE = 1e-4  # below minus this, more than rounding can explain

_CONSTANT = 1e-28  # centring a constant column leaves about this share of the largest variance


def not_a_gram() -> HITSError:
    return HITSError("gram is not symmetric and positive semi-definite. Pass X'X / n.")


@dataclass(frozen=True)
class Basis:
    """A pivoted Cholesky factorisation of the standardised Gram matrix, of rank r.

    Attributes:
        kept: (r,), linearly independent columns.
        dropped: (p - r,), the others.
        factor: (r, r), the upper Cholesky factor of the kept columns.
        combination: (r, p - r), the dropped columns in terms of the kept ones.
    """

    kept: Array
    dropped: Array
    factor: Array
    combination: Array


class Gram:
    """A (p, p) Gram matrix. Everything costly is computed on first use, and kept."""

    def __init__(self, matrix: Array) -> None:
        # Always read-only, since numba would compile again for the other kind.
        self.matrix = np.ascontiguousarray(matrix, dtype=np.float64).view()
        self.matrix.flags.writeable = False
        variance = self.matrix.diagonal()
        largest = variance.max(initial=0.0)
        self.constant = variance <= _CONSTANT * largest
        # A constant column borrows a scale, against which its own variance counts as zero.
        self.scale = np.sqrt(np.where(self.constant, largest or 1.0, variance))

    def precision(self, lam: Array, tol: float) -> type:
        """float32 halves the cost of a solve, where its rounding is far below what is asked."""
        smallest, largest = self.scale.min(), self.scale.max()
        in_range = smallest > 1e-6 and largest < 1e6
        fine = min(tol, lam.min() * smallest / largest) >= 1e-4
        return np.float32 if in_range and fine else np.float64

    def in_precision(self, dtype: type) -> Array:
        return self.matrix if dtype is np.float64 else self._single

    @cached_property
    def _single(self) -> Array:
        return self.matrix.astype(np.float32)

    def standardised(self) -> Array:
        """A new copy with a unit diagonal, in the memory order that LAPACK can overwrite."""
        matrix = self.matrix / self.scale
        matrix /= self.scale[:, None]
        return matrix.T

    @cached_property
    def basis(self) -> Basis:
        full, order, rank, _ = lapack.dpstrf(self.standardised(), tol=NULL, overwrite_a=True)
        rank = 0 if self.constant.all() else rank
        kept, dropped = order[:rank] - 1, order[rank:] - 1
        factor, rest = np.asfortranarray(full[:rank, :rank]), full[:rank, rank:]
        if ((rest**2).sum(axis=0) > 1 + NEGATIVE).any():
            raise not_a_gram()
        combination = solve_triangular(factor, rest, check_finite=False) if rest.size else rest
        return Basis(kept, dropped, factor, combination.copy())

    @cached_property
    def range(self) -> Array:
        """(p, r): an orthonormal basis of the range of G."""
        basis = self.basis
        spanning = np.zeros((len(self.scale), len(basis.kept)), order="F")
        spanning[basis.kept, np.arange(len(basis.kept))] = 1.0
        spanning[basis.dropped] = basis.combination.T
        spanning *= self.scale[:, None]
        return qr(spanning, mode="economic", overwrite_a=True, check_finite=False)[0]
