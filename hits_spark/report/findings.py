"""Everything that a report shows, as aggregates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hits_spark.api.model import HITSModel
from hits_spark.api.subgroups import SubgroupAverages
from hits_spark.core.arrays import Array
from hits_spark.core.inference.averages import require_target
from hits_spark.descriptions.causal_options import ROBUST_OPTIONS
from hits_spark.descriptions.docstrings import documented
from hits_spark.diagnostics.balance import balance_table, feature_moments
from hits_spark.diagnostics.privacy import hidden_features, indicators, rare_columns
from hits_spark.display.disclosure import Counts
from hits_spark.display.names import DisplayNames
from hits_spark.display.overview import Overview
from hits_spark.engines import as_table
from hits_spark.errors import HITSError
from hits_spark.features.encoding_options import column_names
from hits_spark.features.reader import RowReader, TableCohort
from hits_spark.postestimation.scoring import INCONCLUSIVE
from hits_spark.report.effects import Effects, Spread, summarise_effects
from hits_spark.report.forest import Subgroups
from hits_spark.report.sampled import RowChecks, check_rows
from hits_spark.tables.passes import Passes
from hits_spark.validation import require_alpha, require_min_count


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
    pooled: Spread | None
    importance: pd.DataFrame | None  # without the features that few patients have
    names: DisplayNames
    group_tests: list[str]


@documented(
    cohort="the table that the model was fitted on", propensity=ROBUST_OPTIONS["propensity"]
)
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
    margin: float = 0.0,
    propensity: float | str | None = None,
    treatment_name: str | None = None,
    arm_names: Mapping[Any, str] | None = None,
    outcome_name: str | None = None,
    outcome_unit: str | None = None,
) -> Findings:
    """The numbers behind `write_report`, which takes the same arguments."""
    require_alpha(alpha)
    require_target(target)
    require_min_count(min_count)
    names = DisplayNames(
        treatment_name=treatment_name,
        arm_names=arm_names or {},
        outcome_name=outcome_name,
        outcome_unit=outcome_unit,
    )
    overview, compares = (
        model.overview(alpha, target, margin, names, min_count),
        len(model.arms) > 1,
    )
    if not isinstance(by, SubgroupAverages):
        if by and (cohort is None or not compares):
            raise HITSError("Subgroups `by` a column need the cohort, and a `treatment`.")
        by = SubgroupAverages.of(model, cohort, column_names(by), target, alpha)
    subgroups = Subgroups.of(by, min_count) if by.tables else None
    hidden = rare_columns(model, min_count)

    whole = effects = checks = importance = None
    if cohort is not None:
        whole = TableCohort(Passes(as_table(cohort)), RowReader(model.roles, model.encoding))
        checks = check_rows(
            model,
            cohort,
            hidden,
            target=target,
            alpha=alpha,
            min_count=min_count,
            propensity=propensity,
        )
    arms = feature_moments(model, whole) if compares else None
    if compares:
        importance = model.importance()
        importance = importance[~importance["feature"].isin(hidden_features(model, min_count))]
    if scores is not None:
        effects = summarise_effects(model, scores, prefix=prefix, min_count=min_count)
    return Findings(
        model=model,
        overview=overview,
        target=target,
        alpha=alpha,
        counts=page_counts(model, min_count, effects, subgroups),
        drivers=_drivers(model, hidden, alpha),
        effects=effects,
        subgroups=subgroups,
        balance=None if arms is None else balance_table(model, arms, min_count),
        checks=checks,
        pooled=(effects.pooled if effects else None) or (checks.pooled if checks else None),
        importance=importance,
        names=names,
        group_tests=by.sentences(),
    )


def page_counts(
    model: HITSModel, least: int, effects: Effects | None = None, subgroups: Subgroups | None = None
) -> Counts:
    """From every count that is a part of a total on the page."""
    parts = [*model.summary.patients.values(), *model.summary.reasons.values()]
    if effects is not None:
        parts += [
            *effects.statuses.values(),
            *effects.recommendations.values(),
            *effects.choices.values(),
        ]
        # The inconclusive rows include the unsupported ones.
        undecided = effects.recommendations.get(INCONCLUSIVE, 0)
        parts.append(undecided - effects.statuses.get("unsupported", 0))
    return Counts.hiding(parts + (subgroups.hidden if subgroups else []), least)


def _drivers(model: HITSModel, hidden: Array, alpha: float) -> pd.DataFrame:
    """The coefficients of the effect, strongest evidence first, each with its feature's `step`."""
    names, scale = model.encoding.names, model.fitted.columns.scale
    steps = pd.Series(np.where(indicators(model), 1.0, scale), names)[~hidden]
    table = model.coefficients(alpha=alpha)
    table = table[table["arm"] == table["arm"].iloc[-1]]
    table = table.assign(step=table["feature"].map(steps.to_dict()))
    table = table.dropna(subset=["step", "estimate"])
    return table.loc[(table["estimate"] / table["se"]).abs().sort_values(ascending=False).index]
