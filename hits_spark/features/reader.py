"""A table, its roles and its encoding, as the cohort that the statistics pass over."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from hits_spark.core.aggregates.cohort import FOLDS, Rows, Step
from hits_spark.core.aggregates.totals import Totals
from hits_spark.core.arrays import Array, Matrix
from hits_spark.features.encoding import Encoding
from hits_spark.features.roles import Roles
from hits_spark.tables.batch import Batch
from hits_spark.tables.passes import Passes


@dataclass(frozen=True, eq=False)
class RowReader:
    """Turns a batch of cells into usable rows, and counts the others. Runs on an executor."""

    roles: Roles
    encoding: Encoding
    with_folds: bool = False

    def __call__(self, batch: Batch) -> tuple[Rows, Totals]:
        assignment = self.roles.assign(batch, self.encoding.rules)
        kept = assignment.usable
        batch = batch.where(kept)
        encoded = self.encoding.encode(batch)
        outcome, weight = assignment.outcome[kept], assignment.weight[kept]
        rows = Rows(
            design=encoded.design,
            outcome=outcome,
            arm=assignment.arm[kept],
            weight=weight,
            sampling_weight=weight,
            cluster=None if assignment.cluster is None else assignment.cluster[kept],
            observed=None if assignment.observed is None else assignment.observed[kept],
            fold=self._folds(batch, encoded.design, outcome) if self.with_folds else None,
        )
        unreadable = Counter({"an unreadable feature": int(encoded.invalid.sum())})
        counts: Totals = {
            "left_out": assignment.left_out + unreadable,
            "problems": encoded.problems,
        }
        counts["unseen"] = int((encoded.unseen & ~encoded.invalid).sum())
        return rows.where(~encoded.invalid), counts

    def _folds(self, batch: Batch, design: Matrix, outcome: Array) -> Array:
        """By content, so that a patient's fold does not depend on how the table is partitioned."""
        unit = self.roles.cluster or self.roles.id
        if unit is not None:
            hashes = batch.labels(unit).hashes()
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

        def on_rows(read: tuple[Rows, Totals]) -> Totals:
            rows, counts = read
            return counts | (step(rows) if len(rows.arm) else {})

        folds_by = [roles.id] if reader.with_folds and roles.id is not None else []
        inputs = [reader.encoding.inputs, roles.inputs(), {"labels": folds_by}]
        # Kept rows serve every pass, so their clusters are made whole once and for all.
        together = roles.cluster if whole_clusters or self.passes.keeps else None
        return self.passes.run_prepared(purpose, inputs, reader, on_rows, together)
