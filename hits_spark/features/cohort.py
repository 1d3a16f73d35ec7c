"""A table, its roles and its encoding, as the cohort that the statistics pass over."""

import logging
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import sparse

from hits_spark.core.arrays import Array, Matrix
from hits_spark.core.cohort import FOLDS, Rows, Step
from hits_spark.core.totals import Totals
from hits_spark.features.cells import Cells
from hits_spark.features.encoding import Encoding
from hits_spark.features.roles import Roles
from hits_spark.features.table import Table

log = logging.getLogger("hits_spark")


@dataclass(frozen=True, eq=False)
class Passes:
    """Runs passes over a table, announcing and timing each one."""

    table: Table
    seconds: list[tuple[str, float]] = field(default_factory=list)

    def run(
        self,
        purpose: str,
        inputs: Sequence[Mapping[str, Sequence[str]]],
        step: Callable[[Cells], Totals],
        together: str | None = None,
    ) -> Totals:
        wanted = {
            form: [name for part in inputs for name in part.get(form, ())]
            for form in ("numbers", "labels", "vectors")
        }
        selection = self.table.schema.select(**wanted)
        log.info("%s (pass %d)", purpose, len(self.seconds) + 1)
        start = time.perf_counter()
        totals = self.table.total(selection, step, together=together)
        self.seconds.append((purpose, time.perf_counter() - start))
        return totals


@dataclass(frozen=True, eq=False)
class RowReader:
    """Turns a batch of cells into usable rows, and counts the others. Runs on an executor."""

    roles: Roles
    encoding: Encoding
    with_folds: bool = False

    def __call__(self, cells: Cells) -> tuple[Rows, Totals]:
        found = self.roles.assign(cells, self.encoding.rules)
        kept = found.usable
        cells = cells.where(kept)
        encoded = self.encoding.encode(cells)
        outcome, weight = found.outcome[kept], found.weight[kept]
        rows = Rows(
            design=encoded.design,
            outcome=outcome,
            arm=found.arm[kept],
            weight=weight,
            sampling_weight=weight,
            cluster=None if found.cluster is None else found.cluster[kept],
            observed=None if found.observed is None else found.observed[kept],
            fold=self._folds(cells, encoded.design, outcome) if self.with_folds else None,
        )
        unreadable = Counter({"an unreadable feature": int(encoded.invalid.sum())})
        counts: Totals = {"left_out": found.left_out + unreadable, "problems": encoded.problems}
        counts["unseen"] = int((encoded.unseen & ~encoded.invalid).sum())
        return rows.where(~encoded.invalid), counts

    def _folds(self, cells: Cells, design: Matrix, outcome: Array) -> Array:
        """By content, so that a patient's fold does not depend on how the table is partitioned."""
        unit = self.roles.cluster or self.roles.id
        if unit is not None:
            hashes = cells.labels(unit).hashes()
        else:
            entries = sparse.coo_matrix(design)
            hashes = pd.util.hash_array(outcome)
            # Single precision, since an imputed mean can differ in its last digits.
            np.add.at(hashes, entries.row, pd.util.hash_array(entries.data.astype(np.float32)))
        return (hashes % np.uint64(FOLDS)).astype(int)


@dataclass(frozen=True, eq=False)
class TableCohort:
    passes: Passes
    reader: RowReader

    def total(self, step: Step, purpose: str, *, whole_clusters: bool = False) -> Totals:
        """As `Cohort.total`, and with the counts of the rows that were left out."""
        reader, roles = self.reader, self.reader.roles

        def on_cells(cells: Cells) -> Totals:
            rows, counts = reader(cells)
            return counts | (step(rows) if len(rows.arm) else {})

        folds_by = [roles.id] if reader.with_folds and roles.id is not None else []
        inputs = [reader.encoding.inputs, roles.inputs(), {"labels": folds_by}]
        return self.passes.run(purpose, inputs, on_cells, roles.cluster if whole_clusters else None)
