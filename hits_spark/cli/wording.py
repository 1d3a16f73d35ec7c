"""A fit and a scoring run, in plain sentences."""

from collections.abc import Callable

import pandas as pd

from hits_spark.api.model import HITSModel
from hits_spark.api.row_checks import listed
from hits_spark.checks.finding import spelt
from hits_spark.core.outcomes.outcome import NO_ADVICE
from hits_spark.core.status import SUPPORTED
from hits_spark.diagnostics.drift import ScoreSummary
from hits_spark.display.overview import Overview
from hits_spark.display.text import level, number, plain, printable

_MOST_GROUPS = 8
_STATUSES = {
    "relaxed": "with a looser tolerance",
    "unsupported": "with no comparable patients in an arm",
    "invalid": "with a value that cannot be read",
}


def describe_fit(model: HITSModel, overview: Overview) -> list[str]:
    """The decision, and then what it rests on."""
    summary, label = model.summary, overview.arm_label
    arms = " and ".join(f"{count:,} with {label(arm)}" for arm, count in summary.patients.items())
    lines = [
        plain(overview.verdict()),
        f"Fitted on {sum(summary.patients.values()):,} of {summary.rows:,} rows: {arms}.",
    ]
    if summary.left_out:
        lines.append(f"Left out of the fit ({listed(summary.reasons)}).")
    lines += _imputed(summary.imputed, "the fit")
    for first, second in overview.pairs if model.arms[2:] else [(model.treated, model.control)]:
        average = overview.averages[first, second]
        crude = summary.outcome_means[first] - summary.outcome_means[second]
        lines.append(
            f"Average effect on {overview.measure}, {label(first)} minus "
            f"{overview.arm_names.get(second, second)}: {_number(average.estimate)} "
            f"({level(overview.alpha)} interval {_number(average.lower)} to "
            f"{_number(average.upper)}). Unadjusted: {_number(crude)}."
        )
    if model.fitted.rates is not None:
        ratio = model.measures(alpha=overview.alpha).loc["hazard_ratio"]
        lines.append(
            f"Hazard ratio, {label(model.treated)} against "
            f"{overview.arm_names.get(model.control, model.control)}: {_number(ratio.estimate)} "
            f"({level(overview.alpha)} interval {_number(ratio.lower)} to {_number(ratio.upper)})."
        )
    if any(average.status == "unsupported" for average in overview.averages.values()):
        lines.append("For part of an average, one arm has no comparable patients.")
    if model.arms[2:]:
        lines.append(
            f"Groups and each patient's own evidence are of {label(model.treated)} minus "
            f"{label(model.control)}; `pair` names another two."
        )
    return list(map(printable, lines))


def describe_groups(averages: pd.DataFrame) -> list[str]:
    """A line for each of the first few groups in a table of averages."""
    groups = averages[averages["by"] != ""]
    lines = [
        f"  {row.by} = {row.group}: {_number(row.estimate)} ({_number(row.lower)} to "
        f"{_number(row.upper)}), {row.patients:,} patients"
        + (", some with no comparable patients in an arm" if row.status == "unsupported" else "")
        for _, row in groups.head(_MOST_GROUPS).iterrows()
    ]
    rest = len(groups) - len(lines)
    lines = list(map(printable, lines))
    return [*lines, f"  and {rest:,} more groups"] if rest else lines


def describe_scores(
    summary: ScoreSummary, alpha: float = 0.05, label: Callable[[str], str] | None = None
) -> list[str]:
    """`label` says what to call an arm."""
    model = summary.model
    label = label or (lambda arm: f"{model.roles.treatment} = {arm}")
    flagged = [
        f"{summary.statuses[status]:,} {meaning} ({status})"
        for status, meaning in _STATUSES.items()
        if status in summary.statuses
    ]
    outcome = model.outcome
    better = f", taking {'higher' if outcome.sign == 1 else 'lower'} as better{outcome.timing}"

    def tally(counts: dict[str, int], verb: str) -> str:
        parts = (
            f"{count:,} {verb} {label(arm)}" if arm in model.arms else f"{count:,} inconclusive"
            for arm, count in counts.items()
        )
        return ", ".join(parts) or "none"

    tested = sum(summary.statuses.get(status, 0) for status in SUPPORTED)
    lines = [
        "; ".join([f"Scored {summary.rows:,} rows", *flagged]) + ".",
        *_imputed(summary.imputed, "scoring"),
    ]
    if outcome.sign is None:
        lines.append(spelt(NO_ADVICE))
    else:
        if summary.choices:
            lines.append(f"Choices{better}: {tally(summary.choices, 'get')}.")
        lines.append(
            f"On each patient's own evidence{better * (not summary.choices)}: "
            f"{tally(summary.recommendations, 'favour')}. If the arms were alike, chance alone "
            f"would give each up to about {alpha * tested:,.0f}."
        )
    if summary.discoveries is not None:
        verb = "favour" if outcome.sign else "have a clearly higher outcome with"
        lines.append(
            f"Allowing for the number of patients tested, {summary.discoveries:,} {verb} "
            f"{label(model.treated)}."
        )
    return list(map(printable, lines))


def _imputed(counts: dict[str, int], step: str) -> list[str]:
    cells = f"{sum(counts.values()):,} in {len(counts):,} column(s)"
    return [f"Missing values imputed in {step}: {cells}."] if counts else []


def _number(value: float) -> str:
    return plain(number(value))
