"""The parts of a report that need whole rows, from a sample of them."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from hits_spark.api.model import HITSModel
from hits_spark.core.aggregates.cohort import Rows
from hits_spark.core.aggregates.totals import Totals
from hits_spark.core.arrays import Array
from hits_spark.core.inference.lack_of_fit import Misfit, TermTests
from hits_spark.core.nuisance.cross_fitting import CannotCrossFit
from hits_spark.diagnostics.overlap import Overlap
from hits_spark.diagnostics.weighting import Weighting
from hits_spark.engines import as_table, is_spark, native
from hits_spark.errors import HITSError
from hits_spark.features.roles import Roles
from hits_spark.options.calls import ReportOptions
from hits_spark.postestimation.averages import effect_grid
from hits_spark.postestimation.nuisances import Nuisances
from hits_spark.report.effects import Spread

SAMPLE = 30_000  # patients, for the checks that need whole rows
_SEED = 0


@dataclass(frozen=True, eq=False)
class RowChecks:
    patients: int
    sampled: bool
    misfit: Misfit | None
    pooled: Spread | None
    weighting: Weighting | None
    refusal: str  # why there is no weighting, if there should be

    @property
    def overlap(self) -> Overlap | None:
        return None if self.weighting is None else self.weighting.overlap


def check_rows(
    model: HITSModel, nuisances: Nuisances, hidden: Array, options: ReportOptions
) -> RowChecks:
    """Over a sample that is drawn before any row is encoded or leaves Spark."""
    in_fit, pair, compares = sum(model.summary.patients.values()), model.compared, model.arms[1:]
    fraction, grid = min(1.0, SAMPLE / in_fit), effect_grid(model.fitted, pair)
    # No term is built from a `hidden` column, since the worst one is named.
    terms = TermTests.of_fit(model.fitted, pair if compares else [0], model.encoding.names, hidden)
    posterior, alpha = model.pooled_fit() if compares else None, options.alpha
    weighting, refusal = None, ""

    def add_up(rows: Rows) -> Totals:
        if not len((rows := rows.where(rows.weight > 0)).arm):
            return {}
        totals = terms(rows if censoring is None else censoring(rows))
        if posterior is not None:
            effect, _ = posterior.effect(rows.design, pair)
            totals["pooled"] = Spread.sums(grid, effect.value, *effect.interval(alpha))
        return totals | {"patients": len(rows.arm)}

    with _sample(nuisances.frame, fraction, model.roles) as frame:
        sample = nuisances.on(frame)
        censoring = sample.censoring
        totals = sample.cohort.total(add_up, "Checking the fit", whole_clusters=True)
        patients, expected = totals.get("patients", 0), fraction * in_fit
        if abs(patients - expected) > 6 * np.sqrt(expected * (1 - fraction)):
            raise HITSError(
                "The report needs the cohort that the model was fitted on, and this table has "
                "another number of usable rows. To check the model on other patients, use "
                "`evaluate`."
            )
        try:
            weighting = Weighting.of(model, sample, **vars(options)) if compares else None
        except CannotCrossFit as error:
            refusal = str(error)
    pooled = Spread.of(totals["pooled"], grid, options.min_count) if compares else None
    return RowChecks(patients, fraction < 1, terms.finish(totals), pooled, weighting, refusal)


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
