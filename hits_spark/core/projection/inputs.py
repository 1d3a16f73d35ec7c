"""Validate the arguments of the public functions."""

from typing import Any

import numpy as np

from hits_spark.core.arrays import Array
from hits_spark.core.projection.gram import NEGATIVE, not_a_gram
from hits_spark.errors import HITSError

_BLOCK = 128  # rows checked at once, so that no temporary is as large as the Gram matrix


def matrix(name: str, value: Any, columns: int | None = None) -> Array:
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


def gram(value: Any) -> Array:
    """`value` as a symmetric matrix whose correlations lie between -1 and 1.

    A full test of definiteness would cost more than a small solve. The solvers raise the same
    error if they meet a combination of columns with a negative variance.
    """
    array = matrix("gram", value)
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


def number(name: str, value: Any, *, zero_allowed: bool = False) -> float:
    """`value` as a finite positive float."""
    wanted = f"{name} must be a finite number, {'0 or more' if zero_allowed else 'above 0'}."
    if np.ndim(value) != 0 or np.asarray(value).dtype.kind not in "iuf":
        raise HITSError(wanted)
    if not (0 < value < np.inf or (zero_allowed and value == 0)):
        raise HITSError(wanted)
    return float(value)
