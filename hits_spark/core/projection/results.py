"""What the solvers return."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hits_spark.core.arrays import Array

# How one row's solve ended. Plain integers, because compiled kernels return them.
SOLVED, INFEASIBLE, UNFINISHED, INDEFINITE = range(4)


@dataclass(frozen=True)
class Projection:
    """The directions of m loadings.

    Attributes:
        directions: (m, p), in the loadings' scale.
        lam: (m,), the `lam` at which each row was solved.
        status: (m,), "ok"; "relaxed" if `lam` had to be raised for the row; or "failed" if no
            solve converged, in which case the direction is zero.
    """

    directions: Array
    lam: Array
    status: Array


class Attempt(NamedTuple):
    """One solver's answer for m loadings of unit length, each at one `lam`.

    Attributes:
        directions: (m, p), meaningful where the row is solved.
        outcome: (m,), SOLVED, INFEASIBLE, UNFINISHED or INDEFINITE.
        variance: (m,), u'Gu where the row is solved, and elsewhere a lower bound on it.
        needed: (m,), a proven lower bound on the smallest feasible `lam`.
        signs: (m, p + 1), the signs of the dual weights as last seen, to start another solve from.
    """

    directions: Array
    outcome: Array
    variance: Array
    needed: Array
    signs: Array

    @classmethod
    def blank(cls, m: int, p: int) -> "Attempt":
        signs = np.zeros((m, p + 1), dtype=np.int8)
        return cls(np.zeros((m, p)), np.full(m, UNFINISHED), np.zeros(m), np.zeros(m), signs)

    def put(self, rows: Array, other: "Attempt") -> None:
        """Take the given rows from an attempt at those rows alone."""
        for ours, others in zip(self, other, strict=True):
            ours[rows] = others
