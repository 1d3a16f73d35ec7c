"""Everything that a report shows, as aggregates."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hits_spark.api.fitting import cohort_of
from hits_spark.api.model import HITSModel
from hits_spark.api.subgroups import SubgroupAverages
from hits_spark.core.aggregates.cohort import Rows
from hits_spark.core.aggregates.totals import Totals
from hits_spark.core.arrays import Array
from hits_spark.core.inference.averages import require_target
from hits_spark.core.settings import Settings
from hits_spark.descriptions.docstrings import documented
from hits_spark.diagnostics.balance import balance_table, feature_moments
from hits_spark.diagnostics.misfit import Misfit, MisfitCheck
from hits_spark.diagnostics.overlap import Overlap, OverlapCheck
from hits_spark.diagnostics.rarity import indicators, rare_columns
from hits_spark.display.disclosure import Counts
from hits_spark.display.overview import Overview
from hits_spark.engines import as_table, is_spark, native
from hits_spark.errors import HITSError
from hits_spark.features.reader import RowReader, TableCohort
from hits_spark.features.rules import column_names
from hits_spark.postestimation.scoring import INCONCLUSIVE
from hits_spark.report.effects import Effects, summarise_effects
from hits_spark.report.forest import Subgroups
from hits_spark.tables.passes import Passes
from hits_spark.validation import require_alpha, require_min_count

SAMPLE = 30_000  # patients, for the checks that need whole rows
_SEED = 0


@dataclass(frozen=True, eq=False)
class RowChecks:
    patients: int
    sampled: bool
    overlap: Overlap | None
    misfit: Misfit | None


@dataclass(frozen=True, eq=False)
class Findings:
    """A part is None if it needs a table that was not given, or a second arm."""

    model: HITSModel
    overview: Overview
    target: str
    alpha: float
    counts: Counts
    drivers: pd.DataFrame
    effects: Effects | None
    subgroups: Subgroups | None
    balance: pd.DataFrame | None
    checks: RowChecks | None


@documented(cohort="the table that the model was fitted on")
def examine(
    model: HITSModel,
    *,
    cohort: Any = None,
    scores: Any = None,
    by: str | Sequence[str] | SubgroupAverages = (),
    target: str = "sample",
    alpha: float = 0.05,
    prefix: str = "ite",
    min_count: int = 5,
) -> Findings:
    """The numbers behind `write_report`, which takes the same arguments."""
    require_alpha(alpha)
    require_target(target)
    require_min_count(min_count)
    compares = len(model.arms) > 1
    if not isinstance(by, SubgroupAverages):
        if by and (cohort is None or not compares):
            raise HITSError("Subgroups `by` a column need the cohort, and a `treatment`.")
        by = SubgroupAverages.of(model, cohort, column_names(by), target, alpha)
    subgroups = Subgroups.of(by, min_count) if by.tables else None
    hidden = rare_columns(model, min_count)

    whole = effects = None
    if cohort is not None:
        whole = TableCohort(Passes(as_table(cohort)), RowReader(model.roles, model.encoding))
    arms = feature_moments(model, whole) if compares else None
    checks = None if cohort is None else _check_rows(model, cohort, hidden, min_count)
    if scores is not None:
        effects = summarise_effects(model, scores, prefix=prefix, min_count=min_count)
    return Findings(
        model=model,
        overview=model.overview(alpha, target),
        target=target,
        alpha=alpha,
        counts=page_counts(model, min_count, effects, subgroups),
        drivers=_drivers(model, hidden, alpha),
        effects=effects,
        subgroups=subgroups,
        balance=None if arms is None else balance_table(model, arms, min_count),
        checks=checks,
    )


def page_counts(
    model: HITSModel, least: int, effects: Effects | None = None, subgroups: Subgroups | None = None
) -> Counts:
    """From every count that is a part of a total on the page."""
    parts = [*model.summary.patients.values(), *model.summary.reasons.values()]
    if effects is not None:
        parts += [*effects.statuses.values(), *effects.recommendations.values()]
        # The inconclusive rows include the unsupported ones.
        undecided = effects.recommendations.get(INCONCLUSIVE, 0)
        parts.append(undecided - effects.statuses.get("unsupported", 0))
    return Counts.hiding(parts + (subgroups.hidden if subgroups else []), least)


def _check_rows(model: HITSModel, cohort: Any, hidden: Array, min_count: int) -> RowChecks:
    """Over a sample that is drawn before any row is encoded or leaves Spark."""
    in_fit = sum(model.summary.patients.values())
    fraction = min(1.0, SAMPLE / in_fit)
    fit = MisfitCheck.of(model, hidden)
    passes = Passes(as_table(_sample(cohort, fraction)))
    assigned = TableCohort(passes, RowReader(model.roles, model.encoding))
    propensity = OverlapCheck.of(assigned, model.compared) if model.arms[1:] else None

    def step(rows: Rows) -> Totals:
        return fit(rows) | (propensity(rows) if propensity else {}) | {"rows": len(rows.arm)}

    sample = cohort_of(passes, model.roles, model.encoding, Settings(family=model.estimator.family))
    totals = sample.total(step, "Checking the fit and the overlap", whole_clusters=True)
    patients, expected = totals.get("rows", 0), fraction * in_fit
    if abs(patients - expected) > 6 * np.sqrt(expected * (1 - fraction)):
        raise HITSError(
            "The report needs the cohort that the model was fitted on, and this table has another "
            "number of usable rows. To check the model on other patients, use `evaluate`."
        )
    overlap = propensity.finish(totals, min_count) if propensity else None
    return RowChecks(patients, fraction < 1, overlap, fit.finish(totals))


def _sample(frame: Any, fraction: float) -> Any:
    if fraction == 1:
        return frame
    if is_spark(frame):
        return frame.sample(fraction=fraction, seed=_SEED)
    frame = native(frame)
    return frame[np.random.default_rng(_SEED).random(len(frame)) < fraction]


def _drivers(model: HITSModel, hidden: Array, alpha: float) -> pd.DataFrame:
    """The coefficients of the effect, strongest evidence first, each with its feature's `step`."""
    names, scale = model.encoding.names, model.fitted.columns.scale
    steps = pd.Series(np.where(indicators(model), 1.0, scale), names)[~hidden]
    table = model.coefficients(alpha=alpha)
    table = table[table["arm"] == table["arm"].iloc[-1]]
    table = table.assign(step=table["feature"].map(steps.to_dict()))
    table = table.dropna(subset=["step", "estimate"])
    return table.loc[(table["estimate"] / table["se"]).abs().sort_values(ascending=False).index]
