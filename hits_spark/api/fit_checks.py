"""What the moments and the fit show: what makes a cohort unfit, and what a reader is told."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from hits_spark.api.row_checks import FEWEST_EVENTS
from hits_spark.api.row_checks import listed as listed
from hits_spark.api.specification import Specification
from hits_spark.core.aggregates.cohort import CohortMoments
from hits_spark.core.aggregates.totals import Totals
from hits_spark.core.arrays import Array
from hits_spark.core.estimators.fit import Fit
from hits_spark.core.inference.reliability import reliability_findings
from hits_spark.display.disclosure import SMALLEST_SHOWN
from hits_spark.errors import HITSError
from hits_spark.features.encoding import Encoding
from hits_spark.features.problems import Problems
from hits_spark.features.roles import Roles
from hits_spark.tables.labels import quoted

FEW_EVENTS = 30
FEW_CLUSTERS = 40


def rarer_outcomes(moments: CohortMoments, roles: Roles, first_pass: Totals) -> list[int]:
    """By arm, the patients with the event or without it, whichever are fewer."""
    if roles.weight is None and roles.observed is None:
        return [round(min(s.mean[-1], 1 - s.mean[-1]) * s.count) for s in moments.arms]
    # A weighted rate is no count of patients.
    arms = range(len(moments.arms))
    return [min(first_pass["events"][arm], first_pass["spared"][arm]) for arm in arms]


def outcome_errors(
    moments: CohortMoments, roles: Roles, family: str, rarer: Sequence[int]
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
        elif family == "binomial" and fewer < FEWEST_EVENTS:
            yield (
                f"In arm {name!r} only {fewer} of {sums.count:,} patients have the rarer outcome, "
                f"and a logistic model needs at least {FEWEST_EVENTS}. Widen the cohort or the "
                "outcome."
            )


def outcome_warnings(
    estimator: Specification, moments: CohortMoments, rarer: Sequence[int]
) -> Iterator[str]:
    yes_or_no, outcome = is_yes_or_no(moments), estimator.outcome
    for name, fewer in zip(estimator.arm_names, rarer, strict=True):
        if estimator.family == "binomial" and FEWEST_EVENTS <= fewer < FEW_EVENTS:
            yield (
                f"In arm {name!r} only {fewer} patients have the rarer outcome, so the intervals "
                "are rough."
            )
    # The model variance is for the linear model alone, and is chosen with it.
    if yes_or_no and not estimator.family_stated and estimator.variance != "model":
        yield (
            f"The outcome {outcome!r} is a yes or no, and the default linear model can give risks "
            "below 0 or above 1. Set family='binomial', or family='gaussian' if you mean it."
        )
    of_an_event = yes_or_no or estimator.observed is not None
    if of_an_event and estimator.treatment is not None and not estimator.direction_stated:
        until = not yes_or_no and estimator.competing is None
        measure = "risk of" if yes_or_no else "time until" if until else "time lost to"
        yield (
            f"The effect is on the {measure} the event in {estimator.event_column!r}, and no "
            "direction was stated, so recommendations take higher as better. If the event is bad, "
            f"set higher_is_better={until} (--{'higher' if until else 'lower'}-is-better); if it "
            f"is good, {not until}."
        )


def disclosure_warning(where: str) -> str:
    return (
        f"Fewer than {SMALLEST_SHOWN} people carry a value, level or code in {where}. The model "
        "reveals their mean outcome and features: for a sole carrier, the whole row. Before "
        "sharing it, set `min_prevalence`, raise `min_level_count`, or use `exclude`."
    )


def check_fit(fitted: Fit, moments: CohortMoments, roles: Roles, encoding: Encoding) -> None:
    for name, arm, sums in zip(roles.arm_names, fitted.arms, moments.arms, strict=True):
        if fitted.settings.family == "gaussian" and arm.noise < 1e-7 * sums.variance[-1]:
            strong = arm.live[np.abs(arm.coefficients) > 1e-2 * np.sqrt(sums.variance[-1])]
            raise HITSError(
                f"In arm {name!r} the outcome {roles.outcome!r} is an exact function of "
                f"{sources(encoding, strong)}. Add whichever was measured after treatment to "
                "`exclude`."
            )


def unreadable_warnings(unreadable: dict[str, int]) -> Iterator[str]:
    if unreadable:
        yield (
            f"{sum(unreadable.values()):,} values in {quoted(unreadable)} are not finite numbers "
            "or whole arrays, and their rows are left out. Correct them, or list them in "
            "`missing_values`."
        )


def fit_warnings(fitted: Fit, roles: Roles, encoding: Encoding) -> Iterator[str]:
    for index, (name, arm) in enumerate(zip(roles.arm_names, fitted.arms, strict=True)):
        if fitted.clusters and fitted.clusters[index] < FEW_CLUSTERS:
            yield (
                f"Arm {name!r} has only {fitted.clusters[index]} clusters. With fewer than "
                f"{FEW_CLUSTERS}, the intervals tend to be too short."
            )
        yield from (f"In arm {name!r}, {strain}" for strain in reliability_findings(fitted, index))
        gap = np.abs(arm.mean - fitted.columns.mean)[arm.constant]
        lacking = arm.constant[
            gap > 0.25 * fitted.columns.scale[arm.constant] + 1e-12 * np.abs(arm.mean[arm.constant])
        ]
        if lacking.size:
            yield (
                f"{sources(encoding, lacking)} has common values that never occur in arm "
                f"{name!r}. Patients with them are unsupported, and the average effect may be "
                "wrong. Exclude the column if it follows from the treatment, or leave those "
                "patients out with `where`."
            )


# Squared correlations. Two flags that agree for 95% of patients come to about 0.8, while a
# measurement's own baseline can reach 0.95.
_NEAR_COPY, _NEAR_COPY_OF_A_MEASUREMENT = 0.8, 0.98
_SPAN = r"(os|pfs|dfs|rfs|efs|surv|survival|fu|follow[ _.]?up|event|obs)"
_TIME = re.compile(
    rf"({_SPAN}[ _.]?)?(time|days|months|years)|{_SPAN}|tte|(time|days)[ _.]to[ _.](event|death)",
    re.IGNORECASE,
)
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
            problems.warnings.append(
                f"{sources(encoding, copies)} nearly copies {original}, which distorts the effect "
                "or lengthens its interval. Unless it was known before treatment, `exclude` it."
            )
    problems.warnings.extend(_other_half(roles, encoding))


def _other_half(roles: Roles, encoding: Encoding) -> Iterator[str]:
    """A time to an event and its status are one outcome, and are known only by their names."""
    features = dict.fromkeys(name for names in encoding.sources for name in names)
    timed = roles.observed is not None or _TIME.fullmatch(roles.outcome)
    if timed and (statuses := list(filter(_STATUS.fullmatch, features))):
        yield (
            f"{quoted(statuses)} is a feature, but seems to say how the time {roles.outcome!r} "
            "ended. Name it as `observed`, with a `horizon`, or `exclude` it."
        )
    if _STATUS.fullmatch(roles.event_column) and (times := list(filter(_TIME.fullmatch, features))):
        yield (
            f"{quoted(times)} is a feature, but seems to be the time until "
            f"{roles.event_column!r}. Unless it was known before treatment, `exclude` it."
        )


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
