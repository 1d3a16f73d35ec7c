"""What the moments, the fit and its last pass show: why a cohort is unfit, or needs care."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from hits_spark.api.row_checks import listed as listed
from hits_spark.api.specification import Specification
from hits_spark.checks.finding import Finding, finding
from hits_spark.checks.thresholds import FEW_CLUSTERS, FEW_EVENTS, FEWEST_EVENTS, SMALLEST_SHOWN
from hits_spark.core.aggregates.cohort import Cohort, CohortMoments, Totals
from hits_spark.core.arrays import Array
from hits_spark.core.estimators.fit import Fit
from hits_spark.core.inference.assumptions import (
    SKEWED,
    Assumptions,
    AssumptionSums,
    reliability_findings,
)
from hits_spark.core.inference.lack_of_fit import TermTests
from hits_spark.core.nuisance.censoring import LEAST_CHANCE, Censored
from hits_spark.core.nuisance.support import Support
from hits_spark.core.outcomes.family import Family
from hits_spark.core.outcomes.outcome import Scale
from hits_spark.errors import HITSError
from hits_spark.features.encoding import Encoding
from hits_spark.features.problems import Problems
from hits_spark.features.reader import RowReader, TableCohort
from hits_spark.features.roles import Roles
from hits_spark.options.declaration import Assumed
from hits_spark.tables.labels import quoted
from hits_spark.tables.passes import Passes


def rarer_outcomes(moments: CohortMoments, roles: Roles, first_pass: Totals) -> list[int]:
    """By arm, the patients with the event or without it, whichever are fewer."""
    if roles.weight is None and roles.observed is None:
        return [round(min(s.mean[-1], 1 - s.mean[-1]) * s.count) for s in moments.arms]
    # A weighted rate is no count of patients.
    arms = range(len(moments.arms))
    return [min(first_pass["events"][arm], first_pass["spared"][arm]) for arm in arms]


def outcome_errors(
    moments: CohortMoments, roles: Roles, family: Family, rarer: Sequence[int]
) -> Iterator[str]:
    for name, sums, fewer in zip(roles.arm_names, moments.arms, rarer, strict=True):
        if sums.variance[-1] == 0 and is_yes_or_no(moments):
            yield (
                f"In arm {name!r}, {'all' if sums.mean[-1] else 'none'} of the {sums.count:,} "
                f"patients have the event in {roles.event_column!r}, so its risk cannot be "
                "modelled. Check `event`, widen the cohort or the outcome, or compare the counts "
                "by an exact test."
            )
        elif sums.variance[-1] == 0:
            yield (
                f"The outcome {roles.outcome!r} is constant over the {sums.count:,} patients of "
                f"arm {name!r}, so there is no uncertainty to measure. Check `outcome` and `event`."
            )
        elif family.is_risk and fewer < FEWEST_EVENTS:
            yield (
                f"In arm {name!r} only {fewer} of {sums.count:,} patients have the rarer outcome, "
                f"and a logistic model needs at least {FEWEST_EVENTS}. Widen the cohort or the "
                "outcome."
            )


def outcome_warnings(
    estimator: Specification, roles: Roles, moments: CohortMoments, rarer: Sequence[int]
) -> Iterator[Finding]:
    outcome = replace(estimator.described(), roles=roles, yes_or_no=is_yes_or_no(moments))
    yield from outcome.findings()
    for name, fewer in zip(roles.arm_names, rarer, strict=True):
        if outcome.family.is_risk and FEWEST_EVENTS <= fewer < FEW_EVENTS:
            yield finding("few-events", arm=name, patients=fewer)
    # The model variance is for the linear model alone, and is chosen with it.
    if (
        outcome.yes_or_no
        and isinstance(estimator.family, Assumed)
        and estimator.variance != "model"
    ):
        yield finding("yes-or-no-as-measurement", column=roles.outcome)
    event_is, measured = estimator.event_is, outcome.scale is Scale.MEASUREMENT
    if event_is and measured and _TIME_WORD.search(roles.outcome):
        yield finding("time-as-measurement", column=roles.outcome, event_is=event_is)


def few_carriers_in(columns: Sequence[str], *, named: bool = True) -> Iterator[Finding]:
    if columns:
        where = quoted(columns) if named else f"{len(columns):,} column(s)"
        yield finding("few-carriers", least=SMALLEST_SHOWN, columns=where)


def check_fit(fitted: Fit, moments: CohortMoments, roles: Roles, encoding: Encoding) -> None:
    for name, arm, sums in zip(roles.arm_names, fitted.arms, moments.arms, strict=True):
        if fitted.family.is_linear and arm.noise < 1e-7 * sums.variance[-1]:
            strong = arm.live[np.abs(arm.coefficients) > 1e-2 * np.sqrt(sums.variance[-1])]
            raise HITSError(
                f"In arm {name!r} the outcome {roles.outcome!r} is an exact function of "
                f"{sources(encoding, strong)}. Add whichever was measured after treatment to "
                "`exclude`."
            )


def unreadable_warnings(unreadable: dict[str, int]) -> Iterator[Finding]:
    if unreadable:
        values, columns = sum(unreadable.values()), quoted(unreadable)
        yield finding("unreadable-features", values=values, columns=columns)


def fit_warnings(fitted: Fit, roles: Roles, encoding: Encoding) -> Iterator[Finding]:
    for index, (name, arm) in enumerate(zip(roles.arm_names, fitted.arms, strict=True)):
        if fitted.clusters and fitted.clusters[index] < FEW_CLUSTERS:
            where, clusters = f"Arm {name!r}", fitted.clusters[index]
            yield finding("few-clusters", where=where, clusters=clusters, least=FEW_CLUSTERS)
        yield from reliability_findings(fitted, index, name)
        gap = np.abs(arm.mean - fitted.columns.mean)[arm.constant]
        lacking = arm.constant[
            gap > 0.25 * fitted.columns.scale[arm.constant] + 1e-12 * np.abs(arm.mean[arm.constant])
        ]
        if lacking.size:
            yield finding("value-absent-from-arm", columns=sources(encoding, lacking), arm=name)


# Squared correlations. Two flags that agree for 95% of patients come to about 0.8, while a
# measurement's own baseline can reach 0.95.
_NEAR_COPY, _NEAR_COPY_OF_A_MEASUREMENT = 0.8, 0.98
_SPAN = r"(os|pfs|dfs|rfs|efs|surv|survival|fu|follow[ _.]?up|event|obs)"
_TIME = re.compile(
    rf"({_SPAN}[ _.]?)?(time|days|months|years)|{_SPAN}|tte|(time|days)[ _.]to[ _.](event|death)",
    re.IGNORECASE,
)
_TIME_WORD = re.compile(rf"time|days|weeks|months|years|surv|^(tte|{_SPAN})$", re.IGNORECASE)
_STATUS = re.compile(
    rf"(({_SPAN}|vital)[ _.]?)?(status|event|cens|censor|censored|cnsr|fustat|death|dead|died)",
    re.IGNORECASE,
)


def check_leaks(
    moments: CohortMoments, roles: Roles, encoding: Encoding, problems: Problems
) -> None:
    variance, outcome = moments.overall.variance[:-1], moments.overall.variance[-1]
    varies = variance > 0
    within = sum(sums.weight * sums.variance[:-1] for sums in moments.arms) / moments.overall.weight
    covariance = moments.overall.scatter[-1, :-1] / moments.overall.weight
    spread = np.where(varies, variance, np.inf)
    of_outcome = _NEAR_COPY if is_yes_or_no(moments) else _NEAR_COPY_OF_A_MEASUREMENT
    for original, shared, exact, near in (
        (f"the treatment {roles.treatment!r}", (variance - within) / spread, 1 - 1e-11, _NEAR_COPY),
        (f"the outcome {roles.outcome!r}", covariance**2 / (spread * outcome), 0.99999, of_outcome),
    ):
        if (copies := np.flatnonzero(shared > exact)).size:
            problems.errors.append(
                f"{sources(encoding, copies)} copies {original}. Add it to `exclude`."
            )
        if (copies := np.flatnonzero((shared > near) & (shared <= exact))).size:
            columns = sources(encoding, copies)
            problems.warnings.append(finding("near-copy", columns=columns, original=original))
    problems.warnings.extend(_other_half(roles, encoding))


def _other_half(roles: Roles, encoding: Encoding) -> Iterator[Finding]:
    """A time to an event and its status are one outcome, and are known only by their names."""
    features = dict.fromkeys(name for names in encoding.sources for name in names)
    timed = roles.observed is not None or _TIME.fullmatch(roles.outcome)
    if timed and (statuses := list(filter(_STATUS.fullmatch, features))):
        yield finding("status-as-feature", columns=quoted(statuses), column=roles.outcome)
    if _STATUS.fullmatch(roles.event_column) and (times := list(filter(_TIME.fullmatch, features))):
        yield finding("time-as-feature", columns=quoted(times), column=roles.event_column)


def is_yes_or_no(moments: CohortMoments) -> bool:
    """Whether the outcome has the mean and variance of zeros and ones, in every arm."""
    return all(
        np.isclose(sums.variance[-1], sums.mean[-1] * (1 - sums.mean[-1]), rtol=1e-9, atol=1e-14)
        for sums in moments.arms
    )


def sources(encoding: Encoding, columns: Sequence[int] | Array) -> str:
    """The table's columns behind the design's; for a vector or a map, the entries themselves."""
    names: list[str] = []
    for column in columns:
        behind = sorted(encoding.sources[column])
        names += [encoding.names[column]] if behind[0] in encoding.inputs["vectors"] else behind
    return quoted(dict.fromkeys(names))


_NOTABLE_SHARE = 0.02  # of the patients


def examined(
    fitted: Fit, cohort: Cohort, passes: Passes, roles: Roles, encoding: Encoding, complete: bool
) -> tuple[Fit, list[Finding]]:
    """The fit of `cohort` with its support, and the warnings. `complete`: no outcome is missing."""
    width, arms = len(encoding.names), range(len(fitted.arms))
    # Only the table's own columns are named: a rare code can point to a patient.
    names = [" and ".join(map(repr, sorted(sources))) for sources in encoding.sources]
    terms = TermTests.of_fit(fitted, arms, names, np.zeros(width, bool))
    plain = np.flatnonzero(fitted.columns.scale[: width - len(encoding.terms)])
    censoring = None
    if isinstance(cohort, Censored):
        censoring, cohort = cohort.censoring, cohort.cohort
    if not complete:
        cohort = TableCohort(passes, RowReader(roles, encoding, with_missing=True))
    step = AssumptionSums(terms, censoring, plain)
    totals = cohort.total(step, "Checking the assumptions", whole_clusters=True)

    patients = fitted.populations["all"]
    support = Support.of(
        [totals["histogram", arm] for arm in arms],
        fitted.columns,
        plain,
        independent=patients.spread.count / patients.count,
        horizon=roles.horizon if fitted.family.is_linear else None,
    )
    findings = [
        *_gap_warnings(support, fitted, roles, encoding),
        *_assumption_warnings(Assumptions(terms, totals), fitted, roles, encoding),
    ]
    return replace(fitted, support=support), findings


def _gap_warnings(
    support: Support, fitted: Fit, roles: Roles, encoding: Encoding
) -> Iterator[Finding]:
    for arm, name in enumerate(roles.arm_names):
        # A column that never varies in the arm has a warning of its own.
        gaps = [
            g for g in support.gaps if g.arm == arm and g.column not in fitted.arms[arm].constant
        ]
        widest = max(gaps, key=lambda gap: gap.share, default=None)
        if widest is not None and widest.share >= _NOTABLE_SHARE:
            which = "low" if widest.low == -np.inf else "high" if widest.high == np.inf else "some"
            columns = _sources(encoding, [widest.column])
            yield finding("support-gap", arm=name, which=which, columns=columns, share=widest.share)


def _assumption_warnings(
    assumptions: Assumptions, fitted: Fit, roles: Roles, encoding: Encoding
) -> Iterator[Finding]:
    totals, patients = assumptions.totals, fitted.populations["all"].count
    if misfit := assumptions.biasing_misfit():
        yield finding("biasing-misfit", term=misfit.term)
    if roles.censoring == "arm" and (columns := assumptions.drivers("leaving")) is not None:
        yield finding("dependent-censoring", columns=_sources(encoding, columns))
    if (hardly := totals.get("hardly followed", 0)) > 0.002 * patients:
        yield finding("hardly-followed", patients=hardly, chance=LEAST_CHANCE)
    if totals["missing"] and (columns := assumptions.drivers("recording")) is not None:
        yield finding("dependent-missingness", columns=_sources(encoding, columns))
    if fitted.family.is_linear and assumptions.skewness() > SKEWED:
        yield finding("skewed-outcome", column=roles.outcome)


def _sources(encoding: Encoding, columns: Iterable[int]) -> str:
    names = dict.fromkeys(name for column in columns for name in sorted(encoding.sources[column]))
    return quoted(names, 3) or "the features"
