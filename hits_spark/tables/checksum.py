"""A few sums for each column, by which a later pass can tell that the table has changed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hits_spark.core.arrays import Array
from hits_spark.errors import HITSError
from hits_spark.tables.batch import Batch, Labels, Selection
from hits_spark.tables.labels import quoted

# Of a column's size. Sums come in any order, and a computed column may differ in its last digits.
_ROUNDING = 1e-11
_MISSING, _UNREADABLE = -0.618, -0.414  # unlike any usual value

Column = tuple[str, str]  # the form in which it is read, and its name


@dataclass(frozen=True, eq=False)
class Checksum:
    """Each cell counts as a number. A row of `sums` is a column's size, its sum, and its sum with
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


class Witness:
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
        forms = ("numbers", "labels", "vectors")
        columns = [(form, name) for form in forms for name in getattr(selection, form)]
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
