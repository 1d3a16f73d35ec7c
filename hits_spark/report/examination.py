"""Everything that a report shows, as aggregates."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hits_spark.api.model import HITSModel
from hits_spark.checks.finding import Finding, finding
from hits_spark.core.arrays import Array
from hits_spark.diagnostics.balance import balance_table, feature_moments
from hits_spark.diagnostics.privacy import hidden_features, indicators, rare_columns
from hits_spark.display.disclosure import Counts
from hits_spark.display.numbers import p_value
from hits_spark.display.overview import Overview
from hits_spark.errors import HITSError
from hits_spark.features.encoding_options import column_names
from hits_spark.options.calls import ReportOptions, ScoreOptions
from hits_spark.options.docstrings import documented
from hits_spark.postestimation.nuisances import Nuisances
from hits_spark.postestimation.scoring import INCONCLUSIVE
from hits_spark.postestimation.subgroups import SubgroupAverages
from hits_spark.report.effects import Effects, Spread, summarise_effects
from hits_spark.report.sampled import RowChecks, check_rows
from hits_spark.tables.labels import quoted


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
    subgroups: "Subgroups | None"
    balance: pd.DataFrame | None
    checks: RowChecks | None
    pooled: Spread | None
    importance: pd.DataFrame | None  # without the features that few patients have

    group_tests: list[str]


@documented(takes=[ReportOptions], cohort="the table that the model was fitted on")
def examine(
    model: HITSModel,
    *,
    cohort: Any = None,
    scores: Any = None,
    prefix: str = ScoreOptions.prefix,
    **options: Any,
) -> Findings:
    """The numbers behind `write_report`."""
    asked, overview, compares = (
        ReportOptions(**options),
        model.overview(**options),
        len(model.arms) > 1,
    )
    target, alpha, min_count = asked.target, asked.alpha, asked.min_count
    nuisances = None if cohort is None else Nuisances.of(model, cohort, asked.propensity)
    by: Any = asked.by  # a run hands in the averages that it has already
    if not isinstance(by, SubgroupAverages):
        if by and (cohort is None or not compares):
            raise HITSError("Subgroups `by` a column need the cohort, and a `treatment`.")
        by = SubgroupAverages.of(
            model, nuisances and nuisances.frame, column_names(by), target, alpha
        )
    subgroups = Subgroups.of(by, min_count) if by.tables else None
    hidden = rare_columns(model, min_count)

    whole = effects = checks = importance = None
    if nuisances is not None:
        whole, checks = nuisances.cohort, check_rows(model, nuisances, hidden, asked)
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
        group_tests=by.sentences(),
    )


def page_counts(
    model: HITSModel,
    least: int,
    effects: Effects | None = None,
    subgroups: "Subgroups | None" = None,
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


MOST_PLOTTED = 50  # groups of one column


@dataclass(frozen=True, eq=False)
class Subgroups:
    table: pd.DataFrame  # column, group, patients, estimate, se, lower, upper, p_value, status
    hidden: list[int]  # the sizes of the groups that are too small to show
    too_fine: list[str]  # the columns with more than MOST_PLOTTED values

    @classmethod
    def of(cls, averages: SubgroupAverages, min_count: int) -> "Subgroups":
        parts = {
            name: table.assign(column=name)
            for name, table in averages.tables.items()
            if table is not None and len(table) <= MOST_PLOTTED
        }
        whole = pd.concat(parts, ignore_index=True) if parts else pd.DataFrame({"patients": []})
        small = whole["patients"] < min_count
        return cls(
            whole[~small].reset_index(drop=True),
            whole["patients"][small].tolist(),
            [name for name in averages.tables if name not in parts],
        )


def check_warnings(findings: Findings) -> Iterator[Finding]:
    """What the report itself finds."""
    checks, counts, effects = findings.checks, findings.counts, findings.effects
    if checks and checks.overlap and checks.overlap.is_poor:
        share = counts.percent(checks.overlap.poorly_matched, checks.overlap.patients)
        yield finding("poor-overlap", share=share)
    if checks and checks.misfit and checks.misfit.is_material:
        misfit, evidence = checks.misfit, p_value(checks.misfit.p_value, "p")
        yield finding("lack-of-fit", term=misfit.term, share=misfit.share, p_value=evidence)
    if effects:
        total = sum(effects.statuses.values())
        for status in ("unsupported", "invalid"):
            if (rows := effects.statuses.get(status, 0)) > 0.05 * total:
                yield finding("many-flagged", rows=rows, total=total, status=status)
    if checks and checks.weighting:
        yield from checks.weighting.findings
    if findings.subgroups and findings.subgroups.too_fine:
        columns = quoted(findings.subgroups.too_fine)
        yield finding("too-many-subgroups", columns=columns, most=MOST_PLOTTED)
