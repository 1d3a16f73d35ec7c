"""The batch kernel that adds columns to a table of patients. It runs on an executor."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from hits_spark.core.arrays import Array, Matrix, dense_chunks
from hits_spark.core.status import Status, status_names
from hits_spark.features.encoding import Encoding
from hits_spark.postestimation.unsupported import Reasons
from hits_spark.tables.batch import Batch

_TEXT = ("_recommendation", "_status", "_best_arm", "_possible_arms", "_choice")
_SPARSE_ROWS = 8192

Columns = dict[str, Array]


@dataclass(frozen=True, eq=False)
class RowScorer:
    """Encodes a batch, scores its valid rows in chunks, and puts every row back in place."""

    encoding: Encoding
    suffixes: Sequence[str]
    prefix: str
    score: Callable[
        [Matrix, Array], Columns
    ]  # of dense or sparse loadings, and their status so far
    reasons: Reasons | None = None

    @cached_property
    def outputs(self) -> Mapping[str, str]:
        kinds = {end: "string" if end in _TEXT else "double" for end in self.suffixes}
        kinds |= dict.fromkeys(self.reasons.suffixes if self.reasons else (), "string")
        return {self.prefix + end: kind for end, kind in kinds.items()}

    def __call__(self, batch: Batch) -> Columns:
        encoded = self.encoding.encode(batch)
        valid = np.flatnonzero(~encoded.invalid)
        status = encoded.unseen * Status.UNSUPPORTED
        columns = {
            end: np.full(len(batch), None if end in _TEXT else np.nan) for end in self.suffixes
        }
        columns["_status"][:] = status_names(np.array(Status.INVALID))
        for rows, loadings in _chunks(encoded.design, valid):
            scored = self.score(loadings, status[rows])
            for end, column in columns.items():
                column[rows] = scored[end]
        if self.reasons is not None:
            columns |= self.reasons(batch, columns["_status"])
        return {self.prefix + end: column for end, column in columns.items()}


def stitched(count: int, parts: Iterable[tuple[Array, Columns]]) -> Columns:
    """Whole columns, from parts that each hold some of the `count` rows."""
    whole: Columns = {}
    for rows, columns in parts:
        for end, values in columns.items():
            whole.setdefault(end, np.empty(count, values.dtype))[rows] = values
    return whole


def _chunks(design: Matrix, rows: Array) -> Iterable[tuple[Array, Matrix]]:
    if not (sparse.issparse(design) and len(rows)):
        return dense_chunks(design, rows)
    return ((chunk, design[chunk]) for chunk in np.array_split(rows, 1 + len(rows) // _SPARSE_ROWS))
