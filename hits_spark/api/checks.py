"""What makes a cohort unfit to model, and what a reader of the results should be told."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from hits_spark.core.aggregates.cohort import CohortMoments
from hits_spark.core.aggregates.totals import Totals, section
from hits_spark.core.estimators.fit import Fit
from hits_spark.core.inference.reliability import strains
from hits_spark.errors import HITSError
from hits_spark.features.encoding import Encoding
from hits_spark.features.roles import Roles
from hits_spark.tables.labels import LabelCounts, quoted, value_key

FEWEST_PATIENTS = 3
FEWEST_EVENTS = 5
FEW_EVENTS = 30
FEW_CLUSTERS = 40


def listed(counts: Counter[str] | dict[str, int]) -> str:
    return ", ".join(f"{reason}: {count:,}" for reason, count in counts.items()) or "none"


def check_first_pass(first_pass: Totals, roles: Roles, family: str) -> None:
    if not first_pass:
        raise HITSError("The table has no rows.")
    labels: dict[str, LabelCounts] = section(first_pass, "role_labels")
    outcome = roles.event_column
    if roles.treatment is not None:
        _require_labels(
            labels[roles.treatment], roles.treatment, roles.arm_labels, "`treated` and `control`"
        )
    if roles.event is not None:
        _require_labels(labels[outcome], outcome, [roles.event], "`event`")
    elif (
        outcome in labels
        and first_pass["unassigned"]["no usable outcome"] > first_pass["assigned"].total()
    ):
        raise HITSError(
            f"Column {outcome!r} holds mostly text or nothing: {labels[outcome].describe()}. "
            "If it is a yes or no, name the label that counts as 1 with `event`."
        )
    require_patients(first_pass["assigned"], roles, first_pass["unassigned"])
    if family == "binomial" and roles.observed is None and first_pass["not_binary"]:
        raise HITSError(
            f"family='binomial' needs an outcome of 0 and 1, but {first_pass['not_binary']:,} rows "
            f"of {outcome!r} hold something else. Name the value that counts as 1 with `event`."
        )


def _require_labels(
    counts: LabelCounts, column: str, wanted: Sequence[Sequence[str]], arguments: str
) -> None:
    present = set(map(value_key, counts.counts or ()))
    for label in (label for labels in wanted for label in labels):
        if value_key(label) not in present:
            raise HITSError(
                f"No row of {column!r} is {label!r}. It holds {counts.describe()}. Check "
                f"{arguments}."
            )


def require_patients(
    counts: Counter[int], roles: Roles, left_out: Counter[str], unreadable: Sequence[str] = ()
) -> None:
    for arm, name in enumerate(roles.arm_names):
        if counts[arm] < FEWEST_PATIENTS:
            culprits = f" Unreadable values are in {quoted(unreadable)}." if unreadable else ""
            raise HITSError(
                f"Arm {name!r} has {counts[arm]} usable row(s), and needs at least "
                f"{FEWEST_PATIENTS}. Rows left out: {listed(left_out)}.{culprits}"
            )


def check_moments(moments: CohortMoments, roles: Roles, encoding: Encoding, family: str) -> None:
    for name, sums in zip(roles.arm_names, moments.arms, strict=True):
        if sums.variance[-1] == 0:
            raise HITSError(
                f"The outcome {roles.outcome!r} is constant over the {sums.count:,} patients of "
                f"arm {name!r}, so there is no uncertainty to measure. Check `outcome` and `event`."
            )
        if (
            family == "binomial"
            and (rarer := _rarer_outcome(sums.mean[-1], sums.count)) < FEWEST_EVENTS
        ):
            raise HITSError(
                f"In arm {name!r} only {rarer} of {sums.count:,} patients have the rarer outcome, "
                f"and a logistic model needs at least {FEWEST_EVENTS}. Widen the cohort or the "
                "outcome."
            )
    variance = moments.pooled.variance
    varies = variance[:-1] > 0
    within = np.max([sums.variance[:-1] for sums in moments.arms], axis=0)
    covariance = moments.pooled.scatter[-1, :-1] / moments.pooled.weight
    copies = {
        f"the treatment {roles.treatment!r}": varies & (within <= 1e-12 * variance[:-1]),
        f"the outcome {roles.outcome!r}": varies
        & (covariance**2 > 0.99999 * variance[:-1] * variance[-1]),
    }
    for original, columns in copies.items():
        if columns.any():
            sources = _sources(encoding, np.flatnonzero(columns))
            raise HITSError(f"{sources} copies {original}. Add it to `exclude`.")


def check_fit(fitted: Fit, moments: CohortMoments, roles: Roles, encoding: Encoding) -> None:
    for name, arm, sums in zip(roles.arm_names, fitted.arms, moments.arms, strict=True):
        if fitted.settings.family == "gaussian" and arm.noise < 1e-7 * sums.variance[-1]:
            strong = arm.live[np.abs(arm.coefficients) > 1e-2 * np.sqrt(sums.variance[-1])]
            raise HITSError(
                f"In arm {name!r} the outcome {roles.outcome!r} is an exact function of "
                f"{_sources(encoding, strong)}. Add whichever was measured after treatment to "
                "`exclude`."
            )


def first_pass_warnings(first_pass: Totals, roles: Roles) -> Iterator[str]:
    if "ids" in first_pass and (share := first_pass["ids"].repeated_share):
        yield (
            f"{share:.1%} of the ids in {roles.id!r} are repeated, so the intervals are too short. "
            f"Set cluster={roles.id!r}."
        )
    if roles.event is not None:
        outcomes = first_pass["role_labels", roles.event_column]
        others = set(map(value_key, outcomes.counts)) - set(map(value_key, roles.event))
        if len(others) > 1:
            yield (
                f"{len(others):,} different labels of {roles.event_column!r} count as no event. It "
                f"holds {outcomes.describe()}. List any that mean unknown in `missing_values`."
            )


def unreadable_warnings(unreadable: dict[str, int]) -> Iterator[str]:
    if unreadable:
        yield (
            f"{sum(unreadable.values()):,} values in {quoted(unreadable)} are not finite numbers "
            "or whole arrays, and their rows are left out. Correct them, or list them in "
            "`missing_values`."
        )


def fit_warnings(
    fitted: Fit, moments: CohortMoments, roles: Roles, encoding: Encoding
) -> Iterator[str]:
    for index, (name, arm) in enumerate(zip(roles.arm_names, fitted.arms, strict=True)):
        sums = moments.arms[index]
        if fitted.clusters and fitted.clusters[index] < FEW_CLUSTERS:
            yield (
                f"Arm {name!r} has only {fitted.clusters[index]} clusters. With fewer than "
                f"{FEW_CLUSTERS}, the intervals tend to be too short."
            )
        rarer = _rarer_outcome(sums.mean[-1], sums.count)
        if fitted.settings.family == "binomial" and rarer < FEW_EVENTS:
            yield (
                f"In arm {name!r} only {rarer} patients have the rarer outcome, so the intervals "
                "are rough."
            )
        yield from (f"In arm {name!r}, {strain}" for strain in strains(fitted, index))
        gap = np.abs(arm.mean - fitted.columns.mean)[arm.constant]
        lacking = arm.constant[
            gap > 0.25 * fitted.columns.scale[arm.constant] + 1e-12 * np.abs(arm.mean[arm.constant])
        ]
        if lacking.size:
            yield (
                f"{_sources(encoding, lacking)} has common values that never occur in arm "
                f"{name!r}. Patients with them are unsupported, and the average effect may be "
                "wrong. Exclude the column if it follows from the treatment, or leave those "
                "patients out with `where`."
            )


def _rarer_outcome(rate: float, count: int) -> int:
    return round(min(rate, 1 - rate) * count)


def _sources(encoding: Encoding, columns: Sequence[int] | np.ndarray) -> str:
    """The table's columns behind the design's; for a vector or a map, the entries themselves."""
    names: list[str] = []
    for column in columns:
        sources = sorted(encoding.sources[column])
        names += [encoding.names[column]] if sources[0] in encoding.inputs["vectors"] else sources
    return quoted(dict.fromkeys(names))
