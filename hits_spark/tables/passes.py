"""Passes over a table: announced, timed, and checked to have read the same table."""

import logging
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from hits_spark.core.aggregates.cohort import Totals
from hits_spark.core.arrays import Array
from hits_spark.errors import HITSError
from hits_spark.tables.batch import Batch, Labels, Selection
from hits_spark.tables.labels import quoted
from hits_spark.tables.schema import Kept, Table

log = logging.getLogger("hits_spark")

Inputs = Sequence[Mapping[str, Sequence[str]]]  # each, the arguments of `Schema.select`
Prepared = TypeVar("Prepared")
_CHECKSUM = "checksum of the pass"
_FORMS = ("numbers", "labels", "vectors")
# Of a column's size. Sums come in any order, and a computed column may differ in its last digits.
_ROUNDING = 1e-11
_MISSING, _UNREADABLE = -0.618, -0.414  # unlike any usual value
Column = tuple[str, str]  # the form in which it is read, and its name


class Passes:
    """Runs passes over a table, announcing and timing each one.

    Given `anchors`, a few columns that every pass then reads, it refuses a table that changes.
    """

    def __init__(self, table: Table, anchors: Mapping[str, Sequence[str]] | None = None) -> None:
        self.table = table
        self.seconds: list[tuple[str, float]] = []
        self.keeps = False
        self._anchors, self._changes = anchors, ChangeDetector()
        self._kept: dict[Any, Kept | None] = {}  # at most one, by what prepared it

    @contextmanager
    def keeping(self, worthwhile: bool = True) -> Iterator[None]:
        """Within this, `run_prepared` reads and prepares the table once, if the engine allows."""
        self.keeps = worthwhile
        try:
            yield
        finally:
            self.keeps = False
            self._release()

    def run(
        self,
        purpose: str,
        inputs: Inputs,
        step: Callable[[Batch], Totals],
        together: str | None = None,
    ) -> Totals:
        return self.run_prepared(purpose, inputs, None, step, together)

    def run_prepared(
        self,
        purpose: str,
        inputs: Inputs,
        prepare: Callable[[Batch], Prepared] | None,
        step: Callable[[Prepared], Totals],
        together: str | None = None,
    ) -> Totals:
        """A pass of `step` over what `prepare` makes of each batch."""
        parts = [*inputs, self._anchors or {}]
        wanted = {form: [name for part in parts for name in part.get(form, ())] for form in _FORMS}
        selection = self.table.schema.select(**wanted)
        anchors = self._anchors  # the step goes to executors, so it must not hold the table

        def read(batch: Batch) -> tuple[Any, Totals]:
            seen: Totals = {_CHECKSUM: Checksum.of(batch, anchors)} if anchors else {}
            return batch if prepare is None else prepare(batch), seen

        def add_up(prepared: tuple[Any, Totals]) -> Totals:
            return step(prepared[0]) | prepared[1]

        log.info("%s (pass %d)", purpose, len(self.seconds) + 1)
        start, key = time.perf_counter(), (prepare, selection, together)
        if self.keeps and prepare is not None and key not in self._kept:
            self._release()
            self._kept[key] = self.table.keep(selection, read, together)
        if kept := self._kept.get(key):
            totals = kept.total(add_up)
        else:
            totals = self.table.total(selection, lambda b: add_up(read(b)), together=together)
        self.seconds.append((purpose, time.perf_counter() - start))
        if anchors:
            self._changes.check(selection, totals.pop(_CHECKSUM, None))
        return totals

    def _release(self) -> None:
        for kept in filter(None, self._kept.values()):
            kept.release()
        self._kept = {}


@dataclass(frozen=True, eq=False)
class Checksum:
    """A few sums for each column, by which a later pass can tell that the table has changed.

    Each cell counts as a number. A row of `sums` is a column's size, its sum, and its sum with
    each anchor: a column that every pass reads, and so ties the cells to their patients.
    """

    rows: int
    sums: Array

    @classmethod
    def of(cls, batch: Batch, anchors: Mapping[str, Sequence[str]]) -> "Checksum":
        selection = batch.selection
        others = [_hashed(batch.labels(name)) for name in selection.labels]
        others += [_list_sums(batch, name) for name in selection.vectors]
        blocks = [batch.numbers(selection.numbers), np.reshape(others, (-1, len(batch))).T]
        ties = [
            np.ones(len(batch)),
            *np.cos(1 + np.arcsinh(_finite(batch.numbers(anchors.get("numbers", ()))))).T,
            *(np.cos(1000 * _hashed(batch.labels(name))) for name in anchors.get("labels", ())),
        ]
        sums = [
            np.vstack([np.abs(cells).sum(axis=0), np.array(ties) @ cells]).T
            for cells in map(_finite, blocks)
        ]
        return cls(len(batch), np.vstack(sums))

    def __add__(self, other: "Checksum") -> "Checksum":
        return Checksum(self.rows + other.rows, self.sums + other.sums)


class ChangeDetector:
    """Remembers what the passes saw, and refuses one that sees something else."""

    def __init__(self) -> None:
        self._rows: int | None = None
        self._sums: dict[Column, Array] = {}

    def check(self, selection: Selection, checksum: Checksum | None) -> None:
        """A pass that met no row has no checksum."""
        rows = checksum.rows if checksum else 0
        self._rows = rows if self._rows is None else self._rows
        if rows != self._rows:
            raise _changed(f"it had {self._rows:,} rows, and then {rows:,}")
        if checksum is None:
            return
        columns = [(form, name) for form in _FORMS for name in getattr(selection, form)]
        first = np.array(list(map(self._sums.setdefault, columns, checksum.sums)))
        differs = np.abs(checksum.sums - first) > _ROUNDING * first[:, :1]
        for cause, moved in (
            ("the values of {} are not those that were read before", differs[:, :2]),
            ("the values of {} have moved between patients", differs),
        ):
            if names := dict.fromkeys(columns[at][1] for at in np.flatnonzero(moved.any(axis=1))):
                raise _changed(cause.format(quoted(names)))


def _changed(cause: str) -> HITSError:
    return HITSError(
        f"The table changed during the fit: {cause}. A fit reads it several times, so either "
        "another job is writing to it, or its query gives a new result each time (as `limit` and "
        "random numbers can). Fit a saved copy, or one version of the table."
    )


def _finite(cells: Array) -> Array:
    if np.abs(cells).max(initial=0) < 1e200:
        return cells
    return np.where(np.abs(cells) < 1e200, cells, np.where(np.isnan(cells), _MISSING, _UNREADABLE))


def _hashed(labels: Labels) -> Array:
    hashes = pd.util.hash_array(np.array(labels.distinct, object), categorize=False)
    return (1 + hashes / 2.0**64)[labels.codes]


def _list_sums(batch: Batch, name: str) -> Array:
    """For each row, the sum of its entries, each weighted by its code or its place."""
    lists = batch.lists(name)
    if lists.has_codes:
        weights = _hashed(lists.codes)
    else:
        places = lists.positions.clip(0, 2**20)
        weights = 2 + np.cos(np.arange(places.max(initial=0) + 1))[places]
    sums = np.add.reduceat(np.append(_finite(lists.values) * weights, 0), lists.starts[:-1])
    return np.where(lists.counts > 0, sums, _MISSING * lists.null)
