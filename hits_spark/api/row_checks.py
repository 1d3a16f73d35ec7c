"""What the first pass shows of the rows: what stops a fit, and what may distort it."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy import stats

from hits_spark.checks.finding import Finding, finding
from hits_spark.checks.thresholds import FEWEST_EVENTS, FEWEST_PATIENTS
from hits_spark.core.aggregates.cohort import Totals, section
from hits_spark.core.outcomes.family import Family
from hits_spark.features import reasons
from hits_spark.features.reasons import by_kind, reason
from hits_spark.features.roles import Roles
from hits_spark.tables.labels import LabelCounts, quoted, split_amount, value_key


def listed(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{why}: {count:,}" for why, count in counts.items()) or "none"


def row_errors(
    first_pass: Totals, roles: Roles, family: Family, *, count_patients: bool
) -> list[str]:
    """Wrong labels first: the shortages that they cause are not problems of their own."""
    labels = [*_arm_errors(first_pass, roles), *_outcome_errors(first_pass, roles, family)]
    if labels or not count_patients:
        return labels
    if too_few := list(shortages(first_pass["assigned"], roles, first_pass["unassigned"])):
        return too_few
    return [*_horizon_errors(first_pass, roles, family), *heavy_weights(first_pass, roles, 0.9)]


def _arm_errors(first_pass: Totals, roles: Roles) -> Iterator[str]:
    if roles.treatment is not None:
        wanted = [label for labels in roles.arm_labels for label in labels]
        arguments = "`arms`" if roles.arms else "`treated` and `control`"
        yield from _absent_labels(first_pass, roles.treatment, wanted, arguments)


def _outcome_errors(first_pass: Totals, roles: Roles, family: Family) -> Iterator[str]:
    column, left_out = roles.event_column, first_pass["unassigned"]
    labels: LabelCounts | None = first_pass.get(("role_labels", column))
    patients = first_pass["assigned"].total()
    no_status = left_out[reason(reasons.NO_OUTCOME, column, reasons.NO_STATUS)]
    unreadable = left_out[reason(reasons.NO_OUTCOME, column, reasons.UNREADABLE)]
    if labels and labels.counts and not first_pass["eligible"]:  # so go by all the table's rows
        no_status = roles.observed is not None and not {*map(value_key, labels.counts)} <= {
            "0",
            "1",
        }
        unreadable = not any(map(split_amount, map(value_key, labels.counts)))
    if roles.event_labels is not None:
        yield from _absent_labels(first_pass, column, roles.event_labels, "`event`")
        yield from _absent_labels(first_pass, column, roles.competing or (), "`competing`")
    elif labels and no_status:
        yield (
            f"The status {column!r} must be 1 for the event and 0 for censored, but it holds "
            f"{labels.describe()}. Name the event's label with `event`, that of any event that "
            "precludes it with `competing`, and any that mean unknown in `missing_values`."
        )
    elif labels and unreadable > patients:
        yield (
            f"Column {column!r} holds mostly text or nothing: {labels.describe()}. If it is a yes "
            "or no, name the label that counts as 1 with `event`. If it is a measurement, write "
            "it with a decimal point and one unit."
        )
    elif (others := first_pass["inadmissible"]) and roles.observed is None:
        cure = "Name the value that counts as 1 with `event`" if family.is_risk else "Correct them"
        yield (
            f"family={family.name!r} needs an outcome of {family.values}, but {others:,} rows of "
            f"{column!r} hold something else. {cure}."
        )


def _absent_labels(
    first_pass: Totals, column: str, wanted: Sequence[str], arguments: str
) -> Iterator[str]:
    counts: LabelCounts = first_pass["role_labels", column]
    present = set(map(value_key, counts.counts or ()))
    if absent := [label for label in wanted if value_key(label) not in present]:
        yield (
            f"No row of {column!r} is {' or '.join(map(repr, absent))}. It holds "
            f"{counts.describe()}. Check {arguments}."
        )


def shortages(
    counts: Counter[int], roles: Roles, left_out: Mapping[str, int], unreadable: Sequence[str] = ()
) -> Iterator[str]:
    """Of the first arm that has too few patients."""
    for arm, name in enumerate(roles.arm_names):
        if counts[arm] < FEWEST_PATIENTS:
            culprits = f" Unreadable values are in {quoted(unreadable)}." if unreadable else ""
            yield (
                f"Arm {name!r} has {counts[arm]} usable row(s), and needs at least "
                f"{FEWEST_PATIENTS}. Rows left out: {listed(left_out)}.{culprits}"
            )
            return


# With a smaller share of the events by the horizon, its unit is the likely cause of too few.
_WRONG_UNIT = 0.1


def _horizon_errors(first_pass: Totals, roles: Roles, family: Family) -> Iterator[str]:
    needed = 1 if family.is_linear else FEWEST_EVENTS
    fewest = min(first_pass["events"][arm] for arm in range(len(roles.arm_names)))
    if fewest < needed:
        yield from early_horizon(first_pass, roles, _WRONG_UNIT)


def early_horizon(first_pass: Totals, roles: Roles, share: float) -> Iterator[Finding]:
    """If less than `share` of the events come by the horizon."""
    early, ever = first_pass["events"].total(), first_pass.get("events_ever", 0)
    if early < share * ever:
        mean = sum(times.total for times in section(first_pass, "outcomes").values())
        mean /= first_pass["assigned"].total()
        when = {"horizon": roles.horizon, "column": roles.outcome, "mean": mean}
        yield finding("early-horizon", early=early, ever=ever, **when)


def heavy_weights(first_pass: Totals, roles: Roles, share: float) -> Iterator[Finding]:
    for arm, weights in sorted(section(first_pass, "weights").items()):
        if weights.high > max(share, 10 / weights.count) * weights.total:
            # Rounded, since the model keeps a finding's values, and the total weight.
            name, most = roles.arm_names[arm], round(weights.high / weights.total, 2)
            yield finding("heavy-weight", arm=name, share=most, column=roles.weight)


_UNEVEN_CHANCE, _UNEVEN_GAP = 0.01, 0.01


def row_warnings(first_pass: Totals, roles: Roles) -> Iterator[Finding]:
    yield from _repeated_ids(first_pass, roles)
    yield from _other_labels(first_pass, roles)
    yield from _missing_outcomes(first_pass, roles)
    yield from _totals_rows(first_pass, roles)
    yield from early_horizon(first_pass, roles, 0.03)
    yield from heavy_weights(first_pass, roles, 0.2)


def _repeated_ids(first_pass: Totals, roles: Roles) -> Iterator[Finding]:
    if "ids" in first_pass and (share := first_pass["ids"].repeated_share):
        yield finding("repeated-ids", share=share, column=roles.id)


def _other_labels(first_pass: Totals, roles: Roles) -> Iterator[Finding]:
    others = by_kind(first_pass["unassigned"])[reasons.OTHER_ARM]
    # A real third arm is large, and whoever names two arms means to leave it out.
    named = roles.treated is not None or bool(roles.arms)
    if others and (not named or others < 0.05 * first_pass["eligible"].total()):
        held = first_pass["role_labels", roles.treatment].describe()
        yield finding("unnamed-arm", rows=others, column=roles.treatment, held=held)
    if roles.event_labels is not None:
        outcomes = first_pass["role_labels", roles.event_column]
        given = [*roles.event_labels, *(roles.competing or ())]
        labels = set(map(value_key, outcomes.counts or ())) - set(map(value_key, given))
        if len(labels) > 1:
            column, held = roles.event_column, outcomes.describe()
            yield finding("unnamed-outcome-labels", labels=len(labels), column=column, held=held)


def _missing_outcomes(first_pass: Totals, roles: Roles) -> Iterator[Finding]:
    arms = range(len(roles.arm_names))
    lacking, rows = (np.array([first_pass[k][a] for a in arms]) for k in ("no_outcome", "eligible"))
    shares = lacking / rows
    if (
        np.ptp(shares) >= _UNEVEN_GAP
        and stats.chi2_contingency([lacking, rows - lacking])[1] < _UNEVEN_CHANCE
    ):
        by_arm = ", ".join(
            f"{s:.0%} in {n!r}" for s, n in zip(shares, roles.arm_names, strict=True)
        )
        yield finding("uneven-missing-outcomes", column=roles.outcome, shares=by_arm)
    elif (share := lacking.sum() / rows.sum()) > 0.2:
        yield finding("many-missing-outcomes", column=roles.outcome, share=share)


def _totals_rows(first_pass: Totals, roles: Roles) -> Iterator[Finding]:

    outcomes = section(first_pass, "outcomes").values()
    overall = sum(each.total for each in outcomes)
    if rows := first_pass.get("total_ids"):
        yield finding("totals-word", rows=rows, column=roles.id)
    elif any(
        each.count >= 10 and math.isclose(2 * peak, total, rel_tol=1e-4)
        for each in outcomes
        for peak in (each.low, each.high)
        for total in (each.total, overall)
        if abs(peak) > 1 or peak % 1
        if abs(peak) == max(-each.low, each.high)
    ):
        yield finding("totals-sum", column=roles.outcome)
    elif 0 < (rows := first_pass.get("blank_ids", 0)) < 0.05 * first_pass["assigned"].total():
        yield finding("blank-ids", rows=rows, column=roles.id)
