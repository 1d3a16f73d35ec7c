"""The patients whom a study is about: those of the fit, and those who lack only an outcome."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hits_spark.core.aggregates.cohort import FOLDS, Cohort, Rows, Step
from hits_spark.core.aggregates.columns import Columns
from hits_spark.core.aggregates.totals import Totals
from hits_spark.core.arrays import Array
from hits_spark.core.nuisance.censoring import Censoring, FollowUp
from hits_spark.features.encoding import Encoding
from hits_spark.features.roles import Roles
from hits_spark.tables.batch import Batch
from hits_spark.tables.passes import Passes

Inputs = Mapping[str, Sequence[str]]  # the arguments of `Schema.select`


@dataclass(frozen=True, eq=False)
class Eligible:
    """Of a batch. In `rows`, a patient with no outcome has a sampling weight and no weight."""

    batch: Batch
    kept: Array  # which of the batch's rows
    rows: Rows
    lot: Array  # uniform from 0 to 1, the same for a whole cluster, and independent of the fold
    unreadable: int  # rows that would be eligible, but for a feature that cannot be read


@dataclass(frozen=True, eq=False)
class EligibleReader:
    """Runs on an executor."""

    roles: Roles
    encoding: Encoding
    columns: Columns
    with_folds: bool = True

    @property
    def inputs(self) -> list[Inputs]:
        ids = [self.roles.id] if self.with_folds and self.roles.id is not None else []
        return [self.encoding.inputs, self.roles.inputs(), {"labels": ids}]

    def __call__(self, batch: Batch) -> Eligible:
        assigned, encoded = (
            self.roles.assign(batch, self.encoding.rules),
            self.encoding.encode(batch),
        )
        wanted = assigned.usable | assigned.lacks_outcome
        kept = wanted & ~encoded.invalid
        rows = Rows(
            design=encoded.design,
            outcome=np.where(assigned.usable, assigned.outcome, 0),
            arm=assigned.arm,
            weight=np.where(assigned.usable, assigned.weight, 0),
            sampling_weight=assigned.weight,
            cluster=assigned.cluster,
            observed=assigned.observed,
        ).where(kept)
        hashes = self._hashes(batch, kept, rows)
        return Eligible(
            batch,
            kept,
            replace(rows, fold=(hashes % np.uint64(FOLDS)).astype(int)),
            (hashes >> np.uint64(8)) % np.uint64(2**20) / 2**20,
            int((wanted & ~kept).sum()),
        )

    def rows(self, batch: Batch) -> Rows:
        return self(batch).rows

    def _hashes(self, batch: Batch, kept: Array, rows: Rows) -> Array:
        """By cluster, id or content, so that they do not depend on the table's partitions."""
        if not self.with_folds:
            return np.zeros(len(rows.arm), np.uint64)
        if (unit := self.roles.cluster or self.roles.id) is not None:
            return batch.labels(unit).hashes()[kept]
        scale = np.where(self.columns.scale > 0, self.columns.scale, np.inf)
        blend = np.random.default_rng(0).standard_normal((len(scale), 2)) / scale[:, None]
        # Single precision, since an imputed mean can differ in its last digits.
        content = np.column_stack([rows.design @ blend, rows.outcome, rows.arm]).astype(np.float32)
        hashes = pd.util.hash_pandas_object(pd.DataFrame(content), index=False)
        # Patients who are alike in everything must still fall into the folds at random.
        repeat = hashes.groupby(hashes).cumcount().to_numpy(np.uint64)
        hashes = hashes.to_numpy()
        return pd.util.hash_array(hashes + repeat * (hashes.sum() | np.uint64(1)))


@dataclass(frozen=True, eq=False)
class EligibleCohort:
    passes: Passes
    reader: EligibleReader
    also: Sequence[Inputs] = ()  # in every pass, so that all cut the table into the same batches

    @property
    def inputs(self) -> Inputs:
        parts, forms = [*self.reader.inputs, *self.also], ("numbers", "labels", "vectors")
        return {form: [name for part in parts for name in part.get(form, ())] for form in forms}

    def run(
        self, step: Callable[[Eligible], Totals], purpose: str, *, whole_clusters: bool = False
    ) -> Totals:
        reader = self.reader  # the step goes to executors, so it must not hold the table

        def on_batch(batch: Batch) -> Totals:
            eligible = reader(batch)
            return {"unreadable": eligible.unreadable} | (
                step(eligible) if eligible.kept.any() else {}
            )

        together = reader.roles.cluster if whole_clusters else None
        return self.passes.run(purpose, [self.inputs], on_batch, together)

    def total(self, step: Step, purpose: str, *, whole_clusters: bool = False) -> Totals:
        def on_rows(rows: Rows) -> Totals:
            return step(rows) if len(rows.arm) else {}

        together = self.reader.roles.cluster if whole_clusters else None
        return self.passes.run_prepared(purpose, [self.inputs], self.reader.rows, on_rows, together)


def censoring_of(cohort: Cohort, roles: Roles, family: str) -> Censoring | None:
    """None if the outcome is not a censored time."""
    if roles.horizon is None:
        return None
    competing, by_features = roles.competing is not None, roles.censoring == "features"
    follow_up = FollowUp(roles.horizon, family == "binomial", competing, by_features)
    return Censoring.of(cohort, len(roles.arm_names), follow_up)
