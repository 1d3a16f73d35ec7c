"""From the survey of a table to its checked moments: all of a fit but the statistics."""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from hits_spark.api import checks
from hits_spark.api.leaks import check_leaks
from hits_spark.api.row_checks import shortages
from hits_spark.api.specification import Specification
from hits_spark.api.survey import Survey
from hits_spark.core.aggregates.cohort import Cohort, CohortMoments, arm_moments
from hits_spark.core.aggregates.columns import Columns
from hits_spark.core.aggregates.totals import Totals, section
from hits_spark.core.nuisance.censoring import Censored
from hits_spark.core.settings import Settings
from hits_spark.errors import HITSError
from hits_spark.features import reasons
from hits_spark.features.encoding import Encoding
from hits_spark.features.first_pass import early_moments
from hits_spark.features.problems import Problems
from hits_spark.features.reader import RowReader, TableCohort
from hits_spark.features.roles import Roles
from hits_spark.features.screen import screened
from hits_spark.postestimation.eligible import censoring_of
from hits_spark.tables.labels import quoted
from hits_spark.tables.passes import Passes


class Summed(NamedTuple):
    encoding: Encoding
    cohort: Cohort
    totals: Totals
    moments: CohortMoments


@dataclass
class Review:
    """All that comes before the statistics, as far as the table's problems let it go."""

    survey: Survey
    dropped: dict[str, str]
    left_out: dict[str, int]
    revealing: list[str] = field(default_factory=list)
    summed: Summed | None = None


def review_table(estimator: Specification, survey: Survey, problems: Problems) -> Review:
    roles, encoding, first_pass = survey.roles, survey.encoding, survey.first_pass
    review = Review(survey, survey.learner.dropped, dict(first_pass.get("unassigned", {})))
    if encoding is None:
        problems.warnings.extend(reasons.unusable_value_warnings(review.left_out))
        return review
    with problems.noting():
        settings = estimator.part(Settings)
        encoding = within_width(survey.passes, roles, encoding, settings, review.dropped)
        cohort = cohort_of(survey.passes, roles, encoding, settings)
        totals = early_moments(first_pass, encoding) or cohort.total(arm_moments, "Summing moments")
        review.left_out = rows_left_out(totals)
        moments = checked_moments(estimator, roles, encoding, totals, first_pass, problems)
        review.dropped |= redundant_columns(moments.columns, encoding.names)
        few = survey.learner.few_carriers
        behind = zip(encoding.names, encoding.sources, strict=True)
        review.revealing = sorted({each for name, some in behind if name in few for each in some})
        review.summed = Summed(encoding, cohort, totals, moments)
    return review


def within_width(
    passes: Passes, roles: Roles, encoding: Encoding, settings: Settings, dropped: dict[str, str]
) -> Encoding:
    """Screens the codes if they are too many, and adds to `dropped` how many went."""
    if len(encoding.names) <= encoding.rules.max_columns:
        return encoding
    # A model of the censoring on all the codes would be as wide as what the screen avoids.
    cohort = cohort_of(passes, replace(roles, censoring="arm"), encoding, settings)
    encoding, screened_out = screened(encoding, cohort, len(roles.arm_names))
    dropped |= screened_out
    return encoding


def rows_left_out(totals: Totals) -> dict[str, int]:
    """By reason, in an order that does not depend on the rows'."""
    culprits = quoted(sorted(section(totals["problems"], "unreadable")))
    named = {reasons.NO_FEATURE: f"{reasons.NO_FEATURE} (in {culprits})"}
    return {named.get(why, why): rows for why, rows in sorted(totals["left_out"].items()) if rows}


def cohort_of(passes: Passes, roles: Roles, encoding: Encoding, settings: Settings) -> Cohort:
    cohort = TableCohort(passes, RowReader(roles, encoding, with_folds=settings.penalty == "cv"))
    censoring = censoring_of(cohort, roles, settings.family)
    return cohort if censoring is None else Censored(cohort, censoring)


def with_encoding(cohort: Any, encoding: Encoding) -> Cohort:
    if isinstance(cohort, Censored):
        return replace(cohort, cohort=with_encoding(cohort.cohort, encoding))
    return replace(cohort, reader=replace(cohort.reader, encoding=encoding))


def checked_moments(
    estimator: Specification,
    roles: Roles,
    encoding: Encoding,
    totals: Totals,
    first_pass: Totals,
    problems: Problems,
) -> CohortMoments:
    counts = Counter[int]()
    for (arm, _), part in section(totals, "moments").items():
        counts[arm] += part.count
    unreadable = section(totals["problems"], "unreadable")
    problems.warnings.extend(reasons.unusable_value_warnings(rows_left_out(totals)))
    problems.warnings.extend(checks.unreadable_warnings(unreadable))
    for shortage in shortages(counts, roles, totals["left_out"], list(unreadable)):
        raise HITSError(shortage)
    moments = CohortMoments.of(totals)
    rarer = checks.rarer_outcomes(moments, roles, first_pass)
    if errors := list(checks.outcome_errors(moments, roles, estimator.family, rarer)):
        problems.errors.extend(errors)
    else:
        check_leaks(moments, roles, encoding, problems)
    problems.warnings.extend(checks.outcome_warnings(estimator, moments, rarer))
    return moments


def redundant_columns(columns: Columns, names: list[str]) -> dict[str, str]:
    constant = {names[column]: "it is constant" for column in np.flatnonzero(columns.scale == 0)}
    copies = np.flatnonzero(~columns.distinct)
    return constant | {names[c]: f"it follows from {names[columns.twin[c]]!r}" for c in copies}
