"""Numbers from every layout in one form. NaN is missing, and infinity is unreadable."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from hits_spark.core.arrays import Array, Matrix, dense, kept_entries
from hits_spark.features.encoding_options import EncodingOptions
from hits_spark.tables.batch import Batch, Lists


@dataclass(frozen=True, eq=False)
class Readings:
    keys: pd.Index  # column names, positions in a vector, or codes
    values: Matrix  # (m, len(keys))
    broken: Array  # rows whose array is null or of the wrong length
    typed: bool = False  # whether the codes were held as numbers, and so have no spelling


def read_columns(batch: Batch, names: Sequence[str], rules: EncodingOptions) -> Readings:
    values = batch.numbers(names)
    special = {*rules.missing_values, *rules.units, *rules.log1p, *rules.log}
    if not special.isdisjoint(names):
        values = values.copy()
        for position, name in enumerate(names):
            if name in special and name not in batch.selection.number_positions:
                values[:, position] = rules.numbers(batch, name)
            if name in special:
                values[:, position] = _apply_rules(values[:, position], name, rules)
    return Readings(pd.Index(names, dtype=object), values, np.zeros(len(batch), bool))


def read_vectors(batch: Batch, name: str, length: int, rules: EncodingOptions) -> Readings:
    lists = batch.lists(name)
    broken = lists.null | (lists.sizes != length)
    if not broken.any() and not lists.keyed.any():
        values = lists.values.reshape(len(batch), length)
    elif lists.has_codes:
        values, broken = sparse.csr_matrix((len(batch), length)), np.ones(len(batch), bool)
    else:
        positions = lists.positions
        values, broken = _entries(
            lists, positions, length, broken, (positions < 0) | (positions >= length)
        )
    return Readings(pd.RangeIndex(length), _with_rules(values, name, rules), broken)


def read_codes(batch: Batch, name: str, rules: EncodingOptions) -> Readings:
    lists = batch.lists(name)
    # A patient with no codes has an empty map. A null one, or an array, is not a record of codes.
    broken = lists.null | (~lists.keyed & (lists.counts > 0))
    # In sorted order, as the encoding's are, so that the rows of a sorted map need no sorting.
    merged, codes = pd.factorize(pd.Index(lists.codes.distinct, dtype=object), sort=True)
    positions = merged.astype(np.int32)[lists.codes.codes]
    blank = positions == (0 if "" in codes else -1)
    values, broken = _entries(lists, positions, len(codes), broken, blank)
    return Readings(codes, _with_rules(values, name, rules), broken, lists.typed)


def _entries(
    lists: Lists, positions: Array, width: int, broken: Array, misplaced: Array
) -> tuple[Matrix, Array]:
    """The sparse matrix of the rows that are whole, and which rows are not."""
    starts, broken = lists.starts, broken.copy()
    broken[np.searchsorted(starts, np.flatnonzero(misplaced), side="right") - 1] = True
    kept = np.repeat(~broken, lists.counts) & (lists.values != 0)
    matrix = kept_entries(lists.values, positions, starts, kept, width)
    matrix.sum_duplicates()
    return matrix, broken


def _with_rules(values: Matrix, name: str, rules: EncodingOptions) -> Matrix:
    moves_zero = name in rules.log or 0 in rules.missing_numbers(name)
    if sparse.issparse(values) and not moves_zero:
        values.data = _apply_rules(values.data, name, rules)
        return values
    return _apply_rules(dense(values), name, rules)


def _apply_rules(values: Array, name: str, rules: EncodingOptions) -> Array:
    if codes := rules.missing_numbers(name):
        # Single precision too, since a code such as 99.9 may have been stored that way.
        values = np.where(
            np.isin(values, [*codes, *np.array(codes, np.float32).tolist()]), np.nan, values
        )
    with np.errstate(divide="ignore", invalid="ignore"):
        if name in rules.log1p:
            return np.where(values < 0, np.inf, np.log1p(values))
        if name in rules.log:
            return np.where(values <= 0, np.inf, np.log(values))
    return values
