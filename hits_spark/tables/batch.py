"""A batch of raw cells in Arrow form: the same on both engines."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hits_spark.core.arrays import Array
from hits_spark.tables.labels import LabelCounts, numeric_label, parse_number

_CELLS_AT_ONCE = 4_000_000


@dataclass(frozen=True)
class Selection:
    """The columns that a pass needs. They travel under plain names, as users' names break Spark.

    `numbers` is one list of doubles a row. `label{i}` is text. Vector i is `values{i}`, with
    `keys{i}` if it is sparse or a map of codes, and `size{i}` if it is sparse.
    """

    numbers: tuple[str, ...]
    labels: tuple[str, ...]
    numeric_labels: frozenset[str]
    vectors: tuple[str, ...]

    @cached_property
    def number_positions(self) -> dict[str, int]:
        return {name: position for position, name in enumerate(self.numbers)}

    def label_field(self, name: str) -> str:
        return f"label{self.labels.index(name)}"


@dataclass(frozen=True, eq=False)
class Labels:
    """A column of text, as its distinct labels and each row's position among them. Null is ""."""

    distinct: list[str]
    codes: Array

    def map(self, meaning: Callable[[str], Any], dtype: Any = None) -> Array:
        return np.array([meaning(label) for label in self.distinct], dtype=dtype)[self.codes]

    def hashes(self) -> Array:
        """The same on both engines, however the rows are ordered or split."""
        return pd.util.hash_array(self.map(str, object))

    def counts(self, among: Array) -> LabelCounts:
        counts: dict[str, int] = {}
        for label, count in zip(self.distinct, np.bincount(self.codes[among]), strict=False):
            if count:
                counts[label] = counts.get(label, 0) + int(count)
        return LabelCounts.of(counts)


@dataclass(frozen=True, eq=False)
class Lists:
    """A column of arrays, sparse vectors or maps, with all rows' entries end to end."""

    null: Array
    counts: Array  # entries in each row
    sizes: Array  # of each row's whole vector
    values: Array
    keys: Any  # an Arrow array, or None where entries go by position
    keyed: Array  # the rows that have keys
    typed: bool  # whether the keys are numbers or times that an engine has written out

    @property
    def has_codes(self) -> bool:
        return self.keys is not None and not pa.types.is_integer(self.keys.type)

    @cached_property
    def starts(self) -> Array:
        """Of each row among the entries, and then their end."""
        return np.append(0, np.cumsum(self.counts))

    @cached_property
    def codes(self) -> Labels:
        """Each entry's key as text: blank in a row that has no keys."""
        keys = labels_of(pa.array([], pa.string()) if self.keys is None else self.keys, self.typed)
        if len(keys.codes) == len(self.values):
            return keys
        padded = np.full(len(self.values), len(keys.distinct))
        padded[np.repeat(self.keyed, self.counts)] = keys.codes
        return Labels([*keys.distinct, ""], padded)

    @property
    def positions(self) -> Array:
        """Each entry's place in its vector."""
        positions = np.arange(len(self.values)) - np.repeat(self.starts[:-1], self.counts)
        if self.keys is not None:
            positions[np.repeat(self.keyed, self.counts)] = np.asarray(self.keys)
        return positions


@dataclass(frozen=True, eq=False)
class Batch:
    selection: Selection
    table: pa.Table
    _labels: dict[str, Labels] = field(default_factory=dict, init=False, repr=False)
    _lists: dict[str, Lists] = field(default_factory=dict, init=False, repr=False)

    def __len__(self) -> int:
        return self.table.num_rows

    def where(self, chosen: Array) -> "Batch":
        return self if chosen.all() else Batch(self.selection, self.table.filter(chosen))

    def numbers(self, names: Sequence[str]) -> Array:
        """(m, len(names)), not to be written to: NaN if missing, infinite if it is no number."""
        positions = [self.selection.number_positions.get(name, -1) for name in names]
        if not positions:
            return np.empty((len(self), 0))
        if min(positions) >= 0:
            run = slice(positions[0], positions[0] + len(positions))
            in_order = positions == list(range(run.start, run.stop))
            return self._packed[:, run] if in_order else self._packed.take(positions, axis=1)
        return np.column_stack(
            [
                self._packed[:, at] if at >= 0 else self.labels(name).map(parse_number, float)
                for name, at in zip(names, positions, strict=True)
            ]
        )

    def labels(self, name: str) -> Labels:
        if name not in self._labels:
            self._labels[name] = self._read_labels(name)
        return self._labels[name]

    def lists(self, name: str) -> Lists:
        if name not in self._lists:
            self._lists[name] = self._read_lists(name)
        return self._lists[name]

    def _read_labels(self, name: str) -> Labels:
        texts = self._column(self.selection.label_field(name))
        return labels_of(texts, name in self.selection.numeric_labels)

    def _read_lists(self, name: str) -> Lists:
        index = self.selection.vectors.index(name)
        values = self._column(f"values{index}")
        counts = sizes = _filled(pc.list_value_length(values), 0)
        keys, keyed = None, np.zeros(len(self), bool)
        if f"keys{index}" in self.table.column_names:
            column = self._column(f"keys{index}")
            keys, keyed = column.flatten(), _numpy(column.is_valid())
        if f"size{index}" in self.table.column_names:
            sizes = np.where(keyed, _filled(self._column(f"size{index}"), 0), counts)
        null, typed = _numpy(values.is_null()), name in self.selection.numeric_labels
        return Lists(null, counts, sizes, _numpy(values.flatten()), keys, keyed, typed)

    @cached_property
    def _packed(self) -> Array:
        return _numpy(self._column("numbers").flatten()).reshape(
            len(self), len(self.selection.numbers)
        )

    def _column(self, name: str) -> pa.Array:
        column = self.table.column(name)
        return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def packed(values: Array) -> pa.Array:
    """An (m, k) matrix as the field `numbers`."""
    offsets = np.arange(len(values) + 1) * values.shape[1]
    return pa.LargeListArray.from_arrays(offsets, values.ravel())


def labels_of(texts: pa.Array, typed: bool = False) -> Labels:
    """`typed` texts are numbers or times, which each engine writes out in its own way."""
    encoded = texts
    if not pa.types.is_dictionary(texts.type):
        encoded = texts.cast(pa.large_string()).fill_null("").dictionary_encode()
    distinct = [text.strip() for text in _numpy(encoded.dictionary)]
    if typed:
        distinct = [t if not t or t.isdigit() else numeric_label(t) for t in distinct]
    return Labels(distinct, _numpy(encoded.indices))


def _numpy(array: pa.Array) -> Array:
    return array.to_numpy(zero_copy_only=False)


def _filled(array: pa.Array, value: int) -> Array:
    return _numpy(array.cast(pa.int64()).fill_null(value))


def batches(
    selection: Selection, tables: Iterable[pa.Table], together: str | None = None
) -> Iterator[Batch]:
    """`tables` in batches of a bounded size. A run of one label in `together` is never split."""
    pieces: Iterator[pa.Table] = (piece for table in _gathered(tables) for piece in _cut(table))
    if together is not None:
        pieces = _whole_runs(pieces, selection.label_field(together))
    return (Batch(selection, piece) for piece in pieces)


def rows_at_once(cells_per_row: float) -> int:
    return int(np.clip(_CELLS_AT_ONCE / max(cells_per_row, 1), 1024, 65_536))


def _rows_that_fit(table: pa.Table) -> int:
    return rows_at_once(table.nbytes / 8 / max(table.num_rows, 1))


def _gathered(tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """Small tables joined, since each batch pays for a p-by-p matrix however few its rows."""
    held: list[pa.Table] = []
    rows = 0
    for table in tables:
        held.append(table)
        rows += table.num_rows
        if rows + table.num_rows > _rows_that_fit(table):
            yield _stacked(held)
            held, rows = [], 0
    if held:
        yield _stacked(held)


def _cut(table: pa.Table) -> Iterator[pa.Table]:
    pieces = -(-table.num_rows // _rows_that_fit(table))
    bounds = np.linspace(0, table.num_rows, pieces + 1).astype(int)
    return (table.slice(start, stop - start) for start, stop in pairwise(bounds))


def _whole_runs(tables: Iterable[pa.Table], key: str) -> Iterator[pa.Table]:
    held: list[pa.Table] = []
    for table in tables:
        column = table.column(key)
        # Rows without a label belong to no run, so there is no need to hold them back.
        tail = pc.sum(pc.equal(column, column[-1])).as_py() if column[-1].is_valid else 0
        goes_on = held and tail == table.num_rows and held[-1].column(key)[-1] == column[-1]
        if not goes_on:
            whole = _stacked([*held, table.slice(0, table.num_rows - tail)])
            held = []
            if whole.num_rows:
                yield whole
        if tail:
            held.append(table.slice(table.num_rows - tail))
    if held:
        yield _stacked(held)


def _stacked(tables: list[pa.Table]) -> pa.Table:
    # A piece in which no row has keys has no such field.
    return pa.concat_tables(tables, promote_options="permissive")
