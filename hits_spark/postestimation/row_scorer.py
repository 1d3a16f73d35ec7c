"""The batch kernel that adds columns to a table of patients. It runs on an executor."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hits_spark.core.arrays import Array, dense
from hits_spark.core.status import Status, status_names
from hits_spark.features.encoding import Encoding
from hits_spark.tables.batch import Batch

_TEXT = ("_recommendation", "_status", "_best_arm", "_possible_arms", "_choice")
_CELLS_AT_ONCE = 1_000_000

Columns = dict[str, Array]


@dataclass(frozen=True, eq=False)
class RowScorer:
    """Encodes a batch, scores its valid rows in dense chunks, and puts every row back in place."""

    encoding: Encoding
    suffixes: Sequence[str]
    prefix: str
    score: Callable[[Array, Array], Columns]  # of loadings, and their status from the encoding

    @cached_property
    def outputs(self) -> Mapping[str, str]:
        return {self.prefix + end: "string" if end in _TEXT else "double" for end in self.suffixes}

    def __call__(self, batch: Batch) -> Columns:
        encoded = self.encoding.encode(batch)
        columns = {
            end: np.full(len(batch), None if end in _TEXT else np.nan) for end in self.suffixes
        }
        columns["_status"][:] = status_names(np.array(Status.INVALID))
        valid = np.flatnonzero(~encoded.invalid)
        rows = max(256, _CELLS_AT_ONCE // encoded.design.shape[1])
        for start in range(0, len(valid), rows):
            chunk = valid[start : start + rows]
            scored = self.score(
                dense(encoded.design[chunk]), encoded.unseen[chunk] * Status.UNSUPPORTED
            )
            for end, column in columns.items():
                column[chunk] = scored[end]
        return {self.prefix + end: column for end, column in columns.items()}
