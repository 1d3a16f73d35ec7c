"""A fit, from a frame to the parts of a model. Runs on the driver."""

import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

from hits_spark.api.examination import examined
from hits_spark.api.fit_checks import check_fit, few_carriers_in, fit_warnings, is_yes_or_no
from hits_spark.api.preparation import (
    Scan,
    Summed,
    redundant_columns,
    review_table,
    rows_left_out,
    scan_table,
    with_encoding,
)
from hits_spark.api.preparation import cohort_of as cohort_of
from hits_spark.api.specification import Specification
from hits_spark.checks.finding import Finding, warn
from hits_spark.core.aggregates.cohort import CohortMoments, arm_moments
from hits_spark.core.aggregates.totals import Totals, section
from hits_spark.core.basis.expansion import choose_terms
from hits_spark.core.estimators.fit import Fit
from hits_spark.core.estimators.per_arm import fit_arms
from hits_spark.core.nuisance.censoring import Censored
from hits_spark.core.settings import Settings
from hits_spark.engines import as_table
from hits_spark.features import reasons
from hits_spark.features.encoding import Encoding
from hits_spark.features.first_pass import early_moments
from hits_spark.features.problems import Problems
from hits_spark.features.roles import Roles
from hits_spark.postestimation.summary import Summary


@dataclass(frozen=True)
class Preparation:
    """What the summary says of the work that came before the statistics."""

    rows: int
    dropped: dict[str, str]
    warnings: Sequence[Finding]
    passes: Sequence[tuple[str, float]]
    start: float  # by `time.perf_counter`
    revealing: Sequence[str] | None = None


def fit(estimator: Specification, frame: Any, code_names: Mapping[Any, str]) -> dict[str, Any]:
    start, problems, settings = time.perf_counter(), Problems(), estimator.part(Settings)
    with ExitStack() as kept_rows:
        with problems.refusing():
            scan = scan_table(estimator, as_table(frame), code_names, problems)
            kept_rows.enter_context(scan.passes.keeping(_takes_several_passes(estimator, scan)))
            review = review_table(estimator, scan, problems)
        assert review.summed is not None
        roles, (encoding, cohort, totals, moments) = scan.roles, _expanded(review.summed)
        fitted = fit_arms(cohort, moments, settings, clustered=roles.cluster is not None)
        complete = not any(scan.first_pass["no_outcome"].values())
        fitted, findings = examined(fitted, cohort, scan.passes, roles, encoding, complete)
    problems.warnings.extend(findings)
    rows, seconds = scan.first_pass["rows"], scan.passes.seconds
    preparation = Preparation(
        rows, review.dropped, problems.warnings, seconds, start, review.revealing
    )
    censoring = cohort.censoring if isinstance(cohort, Censored) else None
    return checked_parts(roles, encoding, fitted, moments, totals, preparation) | {
        "censoring": censoring
    }


def _takes_several_passes(estimator: Specification, scan: Scan) -> bool:
    if scan.encoding is None:
        return False
    summed_already = early_moments(scan.first_pass, scan.encoding) is not None
    return not estimator.outcome_family.is_linear or bool(estimator.expand) or not summed_already


def _expanded(summed: Summed) -> Summed:
    encoding, cohort, totals, moments = summed
    rules = encoding.rules
    room = min(rules.expand_budget, rules.max_columns - len(encoding.names))
    if not rules.expand or not (terms := choose_terms(cohort, moments, rules.expand, room)):
        return summed
    encoding = replace(encoding, terms=terms)
    cohort = with_encoding(cohort, encoding)
    moments = CohortMoments.of(cohort.total(arm_moments, "Summing moments"))
    return Summed(encoding, cohort, totals, moments)


def checked_parts(
    roles: Roles,
    encoding: Encoding,
    fitted: Fit,
    moments: CohortMoments,
    totals: Totals,
    preparation: Preparation,
) -> dict[str, Any]:
    """The fields of a model, but for its estimator."""
    check_fit(fitted, moments, roles, encoding)
    findings = [*preparation.warnings, *fit_warnings(fitted, roles, encoding)]
    revealing = preparation.revealing
    warn(*findings, *few_carriers_in(revealing or ()))
    # The summary's findings reach the report, which names no rare column.
    findings += few_carriers_in(revealing or (), named=False)
    names = roles.arm_names
    summary = Summary(
        rows=preparation.rows,
        patients={name: fitted.populations[str(arm)].count for arm, name in enumerate(names)},
        left_out=dict(reasons.by_kind(rows_left_out(totals))),
        imputed=section(totals["problems"], "missing"),
        unreadable=section(totals["problems"], "unreadable"),
        dropped=preparation.dropped | redundant_columns(moments.columns, encoding.names),
        outcome_means={
            n: float(sums.mean[-1]) for n, sums in zip(names, moments.arms, strict=True)
        },
        warnings=findings,
        passes=preparation.passes,
        seconds=time.perf_counter() - preparation.start,
        reasons=rows_left_out(totals),
        yes_or_no=is_yes_or_no(moments),
        revealing=revealing,
    )
    encoding = replace(encoding, columns=fitted.columns)
    parts = {"roles": roles, "encoding": encoding, "fitted": fitted}
    return parts | {"summary": summary, "compared": roles.pair}
