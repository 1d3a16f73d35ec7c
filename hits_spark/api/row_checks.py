"""What the first pass shows to be wrong with the treatment, the outcome, the weights or the ids."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

from hits_spark.core.aggregates.totals import Totals, section
from hits_spark.features import reasons
from hits_spark.features.reasons import reason
from hits_spark.features.roles import Roles
from hits_spark.tables.labels import LabelCounts, quoted, split_amount, value_key

FEWEST_PATIENTS = 3
FEWEST_EVENTS = 5


def listed(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{why}: {count:,}" for why, count in counts.items()) or "none"


def row_errors(first_pass: Totals, roles: Roles, family: str, *, count_patients: bool) -> list[str]:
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


def _outcome_errors(first_pass: Totals, roles: Roles, family: str) -> Iterator[str]:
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
    elif family == "binomial" and roles.observed is None:
        others = patients - first_pass["events"].total() - first_pass["spared"].total()
        if others:
            yield (
                f"family='binomial' needs an outcome of 0 and 1, but {others:,} rows of "
                f"{column!r} hold something else. Name the value that counts as 1 with `event`."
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


def _horizon_errors(first_pass: Totals, roles: Roles, family: str) -> Iterator[str]:
    needed = FEWEST_EVENTS if family == "binomial" else 1
    fewest = min(first_pass["events"][arm] for arm in range(len(roles.arm_names)))
    if fewest < needed:
        yield from early_horizon(first_pass, roles, 0.5)


def early_horizon(first_pass: Totals, roles: Roles, share: float) -> Iterator[str]:
    """If less than `share` of the events come by the horizon."""
    early, ever = first_pass["events"].total(), first_pass.get("events_ever", 0)
    if early < share * ever:
        mean = sum(times.total for times in section(first_pass, "outcomes").values())
        yield (
            f"Only {early:,} patients, of the {ever:,} patients with the event, have it by "
            f"horizon={roles.horizon:g}. `horizon` is in the unit of {roles.outcome!r}, whose mean "
            f"is {mean / first_pass['assigned'].total():,.4g}. Give it in that unit, or choose a "
            "later one."
        )


def heavy_weights(first_pass: Totals, roles: Roles, share: float) -> Iterator[str]:
    for arm, weights in sorted(section(first_pass, "weights").items()):
        if weights.high > max(share, 10 / weights.count) * weights.total:
            yield (
                f"In arm {roles.arm_names[arm]!r}, one row has {weights.high / weights.total:.0%} "
                f"of all the weight in {roles.weight!r}. Correct it, or cap the weights."
            )
