"""The projection problem for many loadings that share a Gram matrix."""

from functools import partial
from typing import Any

import numpy as np

from hits_spark.core.arrays import Array
from hits_spark.core.projection import ladder
from hits_spark.core.projection.edge import solve_rung
from hits_spark.core.projection.gram import NEGATIVE, Gram, not_a_gram
from hits_spark.core.projection.results import Projection
from hits_spark.core.projection.schedule import Scheduler
from hits_spark.errors import HITSError

_BLOCK = 128  # rows checked at once, so that no temporary is as large as the Gram matrix


def project(
    gram: Array, loadings: Array, lam: float, *, tol: float = 1e-3, second_constraint: bool = True
) -> Projection:
    """Find, for each loading x, the direction u that solves

        minimise    u'Gu
        subject to  |Gu - x|_inf <= lam |x|   and   |x'Gu - |x|^2| <= lam |x|^2.

    A row for which this is infeasible, or nearly so, is solved at a larger `lam` and reported.

    Args:
        gram: (p, p), symmetric and positive semi-definite.
        loadings: (m, p), one loading a row.
        lam: 0 or more.
        tol: The error allowed in a direction, relative and in the norm sqrt(u'Gu).
        second_constraint: False drops the second constraint, for comparison.
    """
    projector = Projector(as_gram(gram))
    return projector.solve(loadings, lam, tol=tol, second_constraint=second_constraint)


class Projector:
    """`project` for a trusted Gram matrix, keeping its factorisations between calls.

    The matrix is not copied and must not change. A pickle holds the matrix alone.
    """

    def __init__(self, gram: Array) -> None:
        self.gram = Gram(gram)
        self._scheduler = Scheduler(self.gram)

    def __reduce__(self) -> tuple[type, tuple[Array]]:
        return type(self), (self.gram.matrix,)

    def solve(
        self,
        loadings: Array,
        lam: float,
        *,
        tol: float = 1e-3,
        second_constraint: bool = True,
        relaxation: ladder.Relaxation = ladder.USUAL,
    ) -> Projection:
        """The directions of (m, p) loadings. See `project`."""
        loadings = as_matrix("loadings", loadings, len(self.gram.matrix))
        lam, tol = as_number("lam", lam, zero_allowed=True), as_number("tol", tol)
        solve = partial(solve_rung, self._scheduler, relaxation, tol, second_constraint)
        return ladder.climb(solve, loadings, lam, relaxation)


def as_matrix(name: str, value: Any, columns: int | None = None) -> Array:
    """`value` as a finite float64 matrix, with the given number of columns."""
    try:
        array = np.asarray(value).astype(np.float64, casting="same_kind", copy=False)
    except (TypeError, ValueError):
        raise HITSError(f"{name} must be a dense array of real numbers.") from None
    if array.ndim != 2:
        raise HITSError(f"{name} must have two dimensions, but its shape is {array.shape}.")
    if columns is not None and array.shape[1] != columns:
        raise HITSError(f"{name} has {array.shape[1]} columns, but gram has {columns}.")
    if bad := array.size - np.count_nonzero(np.isfinite(array)):
        raise HITSError(f"{name} has {bad} missing or infinite values. Impute or drop them.")
    return array


def as_gram(value: Any) -> Array:
    """`value` as a symmetric matrix whose correlations lie between -1 and 1.

    A full test of definiteness would cost more than a small solve. The solvers raise the same
    error if they meet a combination of columns with a negative variance.
    """
    array = as_matrix("gram", value)
    if array.shape[0] != array.shape[1]:
        raise HITSError(f"gram must be square, but its shape is {array.shape}.")
    variance = array.diagonal()
    rounding = 1e-14 * variance.max(initial=0.0)
    if (variance < -rounding).any():
        raise not_a_gram()
    scale = np.sqrt(np.abs(variance) + rounding)
    for start in range(0, len(array), _BLOCK):
        block = slice(start, start + _BLOCK)
        entries, limit = array[block, start:], np.outer(scale[block], scale[start:])
        asymmetry = np.abs(entries - array[start:, block].T)
        if (asymmetry > 1e-6 * limit).any() or (np.abs(entries) > (1 + NEGATIVE) * limit).any():
            raise not_a_gram()
    return array


def as_number(name: str, value: Any, *, zero_allowed: bool = False) -> float:
    """`value` as a finite positive float."""
    wanted = f"{name} must be a finite number, {'0 or more' if zero_allowed else 'above 0'}."
    if np.ndim(value) != 0 or np.asarray(value).dtype.kind not in "iuf":
        raise HITSError(wanted)
    if not (0 < value < np.inf or (zero_allowed and value == 0)):
        raise HITSError(wanted)
    return float(value)
