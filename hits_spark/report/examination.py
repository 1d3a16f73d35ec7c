"""Everything that a report shows, as aggregates."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hits_spark.api.assumption_checks import WRONG_FAMILY, lack_of_fit
from hits_spark.api.model import HITSModel
from hits_spark.checks.finding import Finding, finding
from hits_spark.core.aggregates.cohort import Rows, Totals
from hits_spark.core.aggregates.histograms import Grid, quantile_bins, runs_of_at_least
from hits_spark.core.arrays import Array
from hits_spark.core.estimators.residuals import Exposures
from hits_spark.core.inference.lack_of_fit import Misfit, TermTests
from hits_spark.core.nuisance.cross_fitting import CannotCrossFit
from hits_spark.core.status import SUPPORTED
from hits_spark.diagnostics.balance import balance_table, feature_moments
from hits_spark.diagnostics.privacy import hidden_features, indicators, rare_columns
from hits_spark.diagnostics.weighting import Overlap, Weighting
from hits_spark.display.disclosure import Counts, merged_bars
from hits_spark.display.overview import Overview
from hits_spark.engines import as_table, is_spark, native
from hits_spark.errors import HITSError
from hits_spark.features.encoding_options import column_names
from hits_spark.features.roles import Roles
from hits_spark.options.calls import ReportOptions, ScoreOptions
from hits_spark.options.docstrings import documented
from hits_spark.postestimation.averages import SubgroupAverages, effect_grid
from hits_spark.postestimation.nuisances import Nuisances
from hits_spark.postestimation.scoring import INCONCLUSIVE
from hits_spark.tables.batch import Batch
from hits_spark.tables.labels import quoted
from hits_spark.tables.passes import Passes

BARS = 40
STEPS = 25
_TAILS = np.array([0.005, 0.995])


@dataclass(frozen=True, eq=False)
class Spread:
    """Of one kind of estimate. No row of either table stands for under `min_count` patients."""

    histogram: pd.DataFrame  # left, right, patients; the end bars take in the tails
    intervals: pd.DataFrame  # percentile, patients, and their mean estimate, lower and upper

    @staticmethod
    def sums(grid: Grid, estimate: Array, lower: Array, upper: Array) -> Array:
        """Runs on an executor."""
        return grid.sums(estimate, np.ones(len(estimate)), estimate, lower, upper)

    @staticmethod
    def of(sums: Array | None, grid: Grid, min_count: int) -> "Spread":
        if sums is None or sums[:, 0].sum() < min_count:
            return Spread(pd.DataFrame(), pd.DataFrame())
        bins = sums[sums[:, 0] > 0]
        return Spread(_histogram(bins, grid, min_count), _intervals(bins, min_count))


@dataclass(frozen=True, eq=False)
class Effects(Spread):
    """The tables are of supported rows."""

    statuses: dict[str, int]
    recommendations: dict[str, int]
    choices: dict[str, int]  # empty, as `pooled` is None, unless the scores have those columns
    pooled: Spread | None


def summarise_effects(
    model: HITSModel, scores: Any, *, prefix: str = "ite", min_count: int = 5
) -> Effects:
    table, grid, status = (
        as_table(scores),
        effect_grid(model.fitted, model.compared),
        f"{prefix}_status",
    )
    counted = [status, f"{prefix}_recommendation"] if model.arms[1:] else [status]
    estimates = [prefix]
    if model.arms[1:] and f"{prefix}_choice" in table.schema:
        counted, estimates = [*counted, f"{prefix}_choice"], [prefix, f"{prefix}_pooled"]
    numbers = {name: [name, f"{name}_lower", f"{name}_upper"] for name in estimates}

    def step(batch: Batch) -> Totals:
        totals: Totals = {name: _counted(batch, name) for name in counted}
        supported = batch.labels(status).map(SUPPORTED.__contains__, bool)
        for name, columns in numbers.items():
            totals[name] = Spread.sums(grid, *batch.numbers(columns)[supported].T)
        return totals

    inputs = [{"labels": counted}, *({"numbers": columns} for columns in numbers.values())]
    totals = Passes(table).run("Summarising the effects", inputs, step)
    statuses, recommendations, choices = (
        dict(totals.get(f"{prefix}_{end}", Counter()).most_common())
        for end in ("status", "recommendation", "choice")
    )
    debiased, *pooled = (Spread.of(totals.get(name), grid, min_count) for name in estimates)
    tables = debiased.histogram, debiased.intervals
    return Effects(*tables, statuses, recommendations, choices, pooled[0] if pooled else None)


def _counted(batch: Batch, name: str) -> Counter[str]:
    counts = batch.labels(name).counts(among=np.ones(len(batch), bool)).counts or {}
    return Counter({label: count for label, count in counts.items() if label})


def _histogram(bins: Array, grid: Grid, least: int) -> pd.DataFrame:
    patients, values = bins[:, 0], bins[:, 1] / bins[:, 0]
    low, high = values[quantile_bins(patients, _TAILS)]
    # The edges are round numbers, and not the effect of the patient at either end.
    width = float(f"{max(high - low, 6 * grid.unit) / BARS:.1g}")
    edges = width * np.arange(np.floor(low / width), np.floor(high / width) + 2)
    bars = np.histogram(values.clip(edges[0], edges[-1]), edges, weights=patients)[0]
    return merged_bars(edges, bars, least)


def _intervals(bins: Array, least: int) -> pd.DataFrame:
    total = bins[:, 0].sum()
    sums = np.add.reduceat(bins, runs_of_at_least(bins[:, 0], max(least, total // STEPS)))
    patients = sums[:, 0]
    means = pd.DataFrame(sums[:, 1:] / patients[:, None], columns=["estimate", "lower", "upper"])
    percentile = 100 * (np.cumsum(patients) - patients / 2) / total
    return means.assign(percentile=percentile.round(1), patients=patients.astype(int))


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
        totals = terms(rows if seen is None else seen(rows))
        if posterior is not None:
            effect, _ = posterior.effect(rows.design, pair)
            totals["pooled"] = Spread.sums(grid, effect.value, *effect.interval(alpha))
        return totals | {"patients": len(rows.arm)}

    with _sample(nuisances.frame, fraction, model.roles) as frame:
        sample = nuisances.on(frame)
        timed = model.fitted.family.is_timed
        seen = Exposures.of(sample.cohort, model.fitted) if timed else sample.censoring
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
    said = any(each.code in WRONG_FAMILY for each in findings.model.summary.warnings)
    if checks and checks.misfit and checks.misfit.is_material and not said:
        yield lack_of_fit(checks.misfit)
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
