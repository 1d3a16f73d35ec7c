"""The parts of a report that need whole rows, from a sample of them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hits_spark.api.fitting import cohort_of
from hits_spark.api.model import HITSModel
from hits_spark.core.aggregates.cohort import Rows
from hits_spark.core.aggregates.totals import Totals, merge
from hits_spark.core.arrays import Array
from hits_spark.core.estimators.pooled.posterior import Posterior
from hits_spark.core.settings import Settings
from hits_spark.diagnostics.grid import Grid
from hits_spark.diagnostics.misfit import Misfit, MisfitCheck
from hits_spark.diagnostics.overlap import Overlap, OverlapCheck
from hits_spark.engines import as_table, is_spark, native
from hits_spark.errors import HITSError
from hits_spark.features.reader import RowReader, TableCohort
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
    frame, compares = _sample(cohort, fraction), len(model.arms) > 1
    passes, fit = Passes(as_table(frame)), MisfitCheck.of(model, hidden)
    pooled = (
        _PooledSums(model.pooled_fit(), model.compared, Grid.of(model), alpha) if compares else None
    )
    with passes.keeping():
        assigned = TableCohort(passes, RowReader(model.roles, model.encoding))
        overlap = OverlapCheck.of(assigned, model.compared) if compares else None
        steps = [step for step in (fit, overlap, pooled) if step is not None]
        sample = cohort_of(
            passes, model.roles, model.encoding, Settings(family=model.estimator.family)
        )
        totals = sample.total(
            lambda rows: merge([{"rows": len(rows.arm)}, *(step(rows) for step in steps)]),
            "Checking the fit and the overlap",
            whole_clusters=True,
        )
    patients, expected = totals.get("rows", 0), fraction * in_fit
    if abs(patients - expected) > 6 * np.sqrt(expected * (1 - fraction)):
        raise HITSError(
            "The report needs the cohort that the model was fitted on, and this table has another "
            "number of usable rows. To check the model on other patients, use `evaluate`."
        )
    options = {"target": target, "alpha": alpha, "min_count": min_count, "propensity": propensity}
    return RowChecks(
        patients=patients,
        sampled=fraction < 1,
        overlap=overlap.finish(totals, min_count) if overlap else None,
        misfit=fit.finish(totals),
        pooled=Spread.of(totals["pooled"], pooled.grid, min_count) if pooled else None,
        weighted=Weighted.of(model, frame, **options) if compares else None,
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


def _sample(frame: Any, fraction: float) -> Any:
    if fraction == 1:
        return frame
    if is_spark(frame):
        return frame.sample(fraction=fraction, seed=_SEED)
    frame = native(frame)
    return frame[np.random.default_rng(_SEED).random(len(frame)) < fraction]
