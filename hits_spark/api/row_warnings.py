"""What the first pass shows of the rows that does not stop a fit, but may distort it."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import stats

from hits_spark.api.row_checks import early_horizon, heavy_weights
from hits_spark.core.aggregates.totals import Totals, section
from hits_spark.features import reasons
from hits_spark.features.reasons import by_kind
from hits_spark.features.roles import Roles
from hits_spark.tables.labels import value_key

_UNEVEN_CHANCE, _UNEVEN_GAP = 0.01, 0.01


def row_warnings(first_pass: Totals, roles: Roles) -> Iterator[str]:
    yield from _repeated_ids(first_pass, roles)
    yield from _other_labels(first_pass, roles)
    yield from _missing_outcomes(first_pass, roles)
    yield from _totals_rows(first_pass, roles)
    yield from early_horizon(first_pass, roles, 0.03)
    yield from heavy_weights(first_pass, roles, 0.2)


def _repeated_ids(first_pass: Totals, roles: Roles) -> Iterator[str]:
    if "ids" in first_pass and (share := first_pass["ids"].repeated_share):
        yield (
            f"{share:.1%} of the ids in {roles.id!r} are repeated, so the intervals are too short. "
            f"Set cluster={roles.id!r}."
        )


def _other_labels(first_pass: Totals, roles: Roles) -> Iterator[str]:
    others = by_kind(first_pass["unassigned"])[reasons.OTHER_ARM]
    # A real third arm is large, and whoever names two arms means to leave it out.
    named = roles.treated is not None or bool(roles.arms)
    if others and (not named or others < 0.05 * first_pass["eligible"].total()):
        yield (
            f"{others:,} row(s) are left out because {roles.treatment!r} names no arm. "
            f"It holds {first_pass['role_labels', roles.treatment].describe()}. Give an arm "
            "all its spellings in `treated`, `control` or `arms`, or choose the rows with `where`."
        )
    if roles.event_labels is not None:
        outcomes = first_pass["role_labels", roles.event_column]
        given = [*roles.event_labels, *(roles.competing or ())]
        labels = set(map(value_key, outcomes.counts or ())) - set(map(value_key, given))
        competing = ", and any that preclude the event in `competing`" if roles.observed else ""
        if len(labels) > 1:
            yield (
                f"{len(labels):,} different labels of {roles.event_column!r} count as no event. It "
                f"holds {outcomes.describe()}. List any that mean unknown in `missing_values`"
                f"{competing}."
            )


def _missing_outcomes(first_pass: Totals, roles: Roles) -> Iterator[str]:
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
        yield (
            f"The outcome {roles.outcome!r} is missing unevenly between the arms: {by_arm}. Those "
            "rows are left out, which biases the effect if their outcomes differ. Recover them, or "
            "try the worst and the best case."
        )
    elif (share := lacking.sum() / rows.sum()) > 0.2:
        yield (
            f"The outcome {roles.outcome!r} is missing for {share:.0%} of patients, and the "
            "average effect is over the others. If a blank means no event, write 0."
        )


def _totals_rows(first_pass: Totals, roles: Roles) -> Iterator[str]:
    cure = "Remove such rows, or leave them out with `where`."
    outcomes = section(first_pass, "outcomes").values()
    overall = sum(each.total for each in outcomes)
    if rows := first_pass.get("total_ids"):
        yield (
            f"{rows:,} row(s) have a word such as 'Total' in {roles.id!r}, so they seem to be "
            f"totals, but are fitted as patients. {cure}"
        )
    elif any(
        each.count >= 10 and math.isclose(2 * peak, total, rel_tol=1e-4)
        for each in outcomes
        for peak in (each.low, each.high)
        for total in (each.total, overall)
        if abs(peak) > 1 or peak % 1
        if abs(peak) == max(-each.low, each.high)
    ):
        yield (
            f"In one row, {roles.outcome!r} is the sum of the others, so it seems to be a total, "
            f"but is fitted as a patient. {cure}"
        )
    elif 0 < (rows := first_pass.get("blank_ids", 0)) < 0.05 * first_pass["assigned"].total():
        yield f"{rows:,} row(s) have no {roles.id!r}, and may be totals or notes. {cure}"
