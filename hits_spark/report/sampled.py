"""The parts of a report that need whole rows, from a sample of them."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from hits_spark.api.model import HITSModel
from hits_spark.api.preparation import cohort_of
from hits_spark.core.aggregates.cohort import Rows, Step
from hits_spark.core.aggregates.totals import Totals, merge
from hits_spark.core.arrays import Array
from hits_spark.core.estimators.pooled.posterior import Posterior
from hits_spark.core.inference.lack_of_fit import Misfit
from hits_spark.core.settings import Settings
from hits_spark.diagnostics.grid import Grid
from hits_spark.diagnostics.misfit import MisfitCheck
from hits_spark.diagnostics.overlap import Overlap, OverlapCheck
from hits_spark.engines import as_table, is_spark, native
from hits_spark.errors import HITSError
from hits_spark.features.reader import RowReader, TableCohort
from hits_spark.features.roles import Roles
from hits_spark.report.effects import Spread
from hits_spark.report.weighted import Weighted
from hits_spark.tables.passes import Passes

SAMPLE = 30_000  # patients, for the checks that need whole rows
_SEED = 0


@dataclass(frozen=True, eq=False)
class RowChecks:
    patients: int
    sampled: bool
    overlap: Overlap | None
    misfit: Misfit | None
    pooled: Spread | None
    weighted: Weighted | None


def check_rows(
    model: HITSModel,
    cohort: Any,
    hidden: Array,
    *,
    target: str,
    alpha: float,
    min_count: int,
    propensity: float | str | None,
) -> RowChecks:
    """Over a sample that is drawn before any row is encoded or leaves Spark."""
    in_fit = sum(model.summary.patients.values())
    fraction = min(1.0, SAMPLE / in_fit)
    compares, fit = len(model.arms) > 1, MisfitCheck.of(model, hidden)
    pooled = (
        _PooledSums(model.pooled_fit(), model.compared, Grid.of(model), alpha) if compares else None
    )
    options = {"target": target, "alpha": alpha, "min_count": min_count, "propensity": propensity}
    with _sample(cohort, fraction, model.roles) as frame:
        overlap, totals = _summed(model, frame, [fit, pooled] if pooled else [fit])
        patients, expected = totals.get("rows", 0), fraction * in_fit
        if abs(patients - expected) > 6 * np.sqrt(expected * (1 - fraction)):
            raise HITSError(
                "The report needs the cohort that the model was fitted on, and this table has "
                "another number of usable rows. To check the model on other patients, use "
                "`evaluate`."
            )
        weighted = Weighted.of(model, frame, **options) if compares else None
    return RowChecks(
        patients=patients,
        sampled=fraction < 1,
        overlap=overlap.finish(totals, min_count) if overlap else None,
        misfit=fit.finish(totals),
        pooled=Spread.of(totals["pooled"], pooled.grid, min_count) if pooled else None,
        weighted=weighted,
    )


def _summed(model: HITSModel, frame: Any, steps: list[Step]) -> tuple[OverlapCheck | None, Totals]:
    """Fits the propensity, and then sums the overlap and `steps` in one pass."""
    passes, settings = Passes(as_table(frame)), Settings(family=model.estimator.family)
    with passes.keeping():
        assigned = TableCohort(passes, RowReader(model.roles, model.encoding))
        overlap = OverlapCheck.of(assigned, model.compared) if model.arms[1:] else None
        steps = [*steps, overlap] if overlap else steps
        return overlap, cohort_of(passes, model.roles, model.encoding, settings).total(
            lambda rows: merge([{"rows": len(rows.arm)}, *(step(rows) for step in steps)]),
            "Checking the fit and the overlap",
            whole_clusters=True,
        )


@dataclass(frozen=True, eq=False)
class _PooledSums:
    """Runs on an executor."""

    posterior: Posterior
    pair: tuple[int, int]
    grid: Grid
    alpha: float

    def __call__(self, rows: Rows) -> Totals:
        effect, _ = self.posterior.effect(rows.design, self.pair)
        return {"pooled": Spread.sums(self.grid, effect.value, *effect.interval(self.alpha))}


@contextmanager
def _sample(frame: Any, fraction: float, roles: Roles) -> Iterator[Any]:
    if is_spark(frame):
        from hits_spark.spark.storing import stored_sample

        schema, id = as_table(frame).schema, None
        if roles.id is not None and roles.id != roles.cluster and roles.id in schema:
            id = schema.spelling(roles.id)
        with stored_sample(frame, fraction, _SEED, id) as sample:
            yield sample
    else:
        frame = native(frame)
        chosen = np.random.default_rng(_SEED).random(len(frame)) < fraction
        yield frame if fraction == 1 else frame[chosen]
