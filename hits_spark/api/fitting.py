"""A fit, from a frame to the parts of a model. Runs on the driver."""

import time
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from hits_spark.api import checks
from hits_spark.api.specification import Specification
from hits_spark.api.summary import Summary
from hits_spark.core.aggregates.cohort import Cohort, CohortMoments, arm_moments
from hits_spark.core.aggregates.columns import Columns
from hits_spark.core.aggregates.totals import Totals, section
from hits_spark.core.basis.expansion import choose_terms
from hits_spark.core.estimators.fit import Fit
from hits_spark.core.estimators.per_arm import fit_arms
from hits_spark.core.nuisance.censoring import Censored
from hits_spark.core.settings import Settings
from hits_spark.engines import as_table
from hits_spark.errors import HITSWarning
from hits_spark.features.encoding import Encoding
from hits_spark.features.first_pass import FirstPass, early_moments
from hits_spark.features.learn import Learner, require_width
from hits_spark.features.profile import Candidates
from hits_spark.features.reader import RowReader, TableCohort
from hits_spark.features.roles import Roles
from hits_spark.features.rules import Rules
from hits_spark.tables.labels import label_of
from hits_spark.tables.passes import Passes


@dataclass(frozen=True)
class Preparation:
    """What the summary says of the work that came before the statistics."""

    rows: int
    dropped: dict[str, str]
    warnings: Sequence[str]
    passes: Sequence[tuple[str, float]]
    start: float  # by `time.perf_counter`


class Parts(NamedTuple):
    """The fields of a model, after its estimator."""

    roles: Roles
    encoding: Encoding
    fitted: Fit
    summary: Summary
    compared: tuple[int, int]


def fit(estimator: Specification, frame: Any, code_names: Mapping[Any, str]) -> Parts:
    start = time.perf_counter()
    passes, settings = Passes(as_table(frame)), estimator.part(Settings)
    roles = estimator.part(Roles).matched_to(passes.table.schema)
    first_pass, learner = read_table(estimator, passes, roles, code_names)
    encoding = learner.encoding()

    cohort = cohort_of(passes, roles, encoding, settings)
    totals = early_moments(first_pass, encoding) or cohort.total(arm_moments, "Summing moments")
    moments = checked_moments(totals, roles, encoding, settings)
    if encoding.rules.expand:
        room = min(encoding.rules.expand_budget, encoding.rules.max_columns - len(encoding.names))
        terms = choose_terms(cohort, moments, encoding.rules.expand, room)
        if terms:
            encoding = replace(encoding, terms=terms)
            cohort = with_encoding(cohort, encoding)
            moments = CohortMoments.of(cohort.total(arm_moments, "Summing moments"))
    fitted = fit_arms(cohort, moments, settings, clustered=roles.cluster is not None)
    cautions = [*learner.warnings, *checks.first_pass_warnings(first_pass, roles)]
    preparation = Preparation(first_pass["rows"], learner.dropped, cautions, passes.seconds, start)
    return checked_parts(roles, encoding, fitted, moments, totals, preparation, stacklevel=4)


def checked_parts(
    roles: Roles,
    encoding: Encoding,
    fitted: Fit,
    moments: CohortMoments,
    totals: Totals,
    preparation: Preparation,
    stacklevel: int,
) -> Parts:
    checks.check_fit(fitted, moments, roles, encoding)
    unreadable = section(totals["problems"], "unreadable")
    cautions = [
        *preparation.warnings,
        *checks.unreadable_warnings(unreadable),
        *checks.fit_warnings(fitted, moments, roles, encoding),
    ]
    for caution in cautions:
        warnings.warn(caution, HITSWarning, stacklevel=stacklevel)
    names = roles.arm_names
    summary = Summary(
        rows=preparation.rows,
        patients={name: fitted.populations[str(arm)].count for arm, name in enumerate(names)},
        left_out=dict(totals["left_out"]),
        imputed=section(totals["problems"], "missing"),
        unreadable=unreadable,
        dropped=preparation.dropped | redundant_columns(moments.columns, encoding.names),
        outcome_means={
            n: float(sums.mean[-1]) for n, sums in zip(names, moments.arms, strict=True)
        },
        warnings=cautions,
        passes=preparation.passes,
        seconds=time.perf_counter() - preparation.start,
    )
    return Parts(roles, encoding, fitted, summary, roles.pair)


def read_table(
    estimator: Specification,
    passes: Passes,
    roles: Roles,
    code_names: Mapping[Any, str],
    *,
    try_moments: bool = True,
) -> tuple[Totals, Learner]:
    rules = estimator.part(Rules).spelt_as(passes.table.schema)
    candidates = Candidates.of(passes.table.schema, roles, rules)
    if not rules.min_prevalence:
        require_width(len(candidates.numbers), rules)
    moments_at_once = try_moments and estimator.penalty != "cv" and roles.observed is None
    step = FirstPass(roles, rules, candidates, moments_at_once)
    first_pass = passes.run("Reading the table", step.inputs(), step)
    checks.check_first_pass(first_pass, roles, estimator.family)
    names = {label_of(code): str(name) for code, name in code_names.items()}
    return first_pass, Learner(candidates, rules, first_pass, first_pass["assigned"].total(), names)


def cohort_of(passes: Passes, roles: Roles, encoding: Encoding, settings: Settings) -> Cohort:
    cohort = TableCohort(passes, RowReader(roles, encoding, with_folds=settings.penalty == "cv"))
    if roles.horizon is None:
        return cohort
    return Censored.of(cohort, len(roles.arm_names), roles.horizon, settings.family == "binomial")


def with_encoding(cohort: Any, encoding: Encoding) -> Cohort:
    if isinstance(cohort, Censored):
        return replace(cohort, cohort=with_encoding(cohort.cohort, encoding))
    return replace(cohort, reader=replace(cohort.reader, encoding=encoding))


def checked_moments(
    totals: Totals, roles: Roles, encoding: Encoding, settings: Settings
) -> CohortMoments:
    counts = Counter[int]()
    for (arm, _), part in section(totals, "moments").items():
        counts[arm] += part.count
    unreadable = list(section(totals["problems"], "unreadable"))
    checks.require_patients(counts, roles, totals["left_out"], unreadable)
    moments = CohortMoments.of(totals)
    checks.check_moments(moments, roles, encoding, settings.family)
    return moments


def redundant_columns(columns: Columns, names: list[str]) -> dict[str, str]:
    constant = {names[column]: "it is constant" for column in np.flatnonzero(columns.scale == 0)}
    copies = np.flatnonzero(~columns.distinct)
    return constant | {names[c]: f"it follows from {names[columns.twin[c]]!r}" for c in copies}
