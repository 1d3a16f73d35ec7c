"""A fit and a scoring run, in plain sentences."""

import pandas as pd

from hits_spark.api.checks import listed
from hits_spark.api.model import HITSModel
from hits_spark.diagnostics.drift import ScoreSummary
from hits_spark.display.numbers import number, plain

_MOST_GROUPS = 8
_STATUSES = {
    "relaxed": "with a looser tolerance",
    "unsupported": "with no comparable patients in an arm",
    "invalid": "with a value that cannot be read",
}


def describe_fit(model: HITSModel, *, alpha: float = 0.05, target: str = "sample") -> list[str]:
    summary, average = model.summary, model.average_effect(alpha=alpha, target=target).iloc[0]
    arms = " and ".join(
        f"{n:,} with {model.roles.treatment} = {arm}" for arm, n in summary.patients.items()
    )
    lines = [f"Fitted on {sum(summary.patients.values()):,} of {summary.rows:,} rows: {arms}."]
    if summary.left_out:
        lines.append(f"Left out of the fit ({listed(summary.reasons)}).")
    lines += _imputed(summary.imputed, "the fit")
    lines.append(
        f"Average effect on {model.outcome_phrase}, "
        f"{model.roles.treatment} = {model.treated} minus {model.control}: "
        f"{_number(average.estimate)} ({100 * (1 - alpha):g}% interval {_number(average.lower)} to "
        f"{_number(average.upper)}). Unadjusted: {_number(model.crude_effect)}."
    )
    if average.status == "unsupported":
        lines.append("For part of that average, one arm has no comparable patients.")
    return lines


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
    return [*lines, f"  and {rest:,} more groups"] if rest else lines


def describe_scores(summary: ScoreSummary) -> list[str]:
    model = summary.model
    flagged = [
        f"{summary.statuses[status]:,} {meaning} ({status})"
        for status, meaning in _STATUSES.items()
        if status in summary.statuses
    ]
    advice = [
        f"{count:,} inconclusive"
        if arm not in model.arms
        else f"{count:,} favour {model.roles.treatment} = {arm}"
        for arm, count in summary.recommendations.items()
    ]
    direction = "higher" if model.estimator.higher_is_better else "lower"
    lines = [
        "; ".join([f"Scored {summary.rows:,} rows", *flagged]) + ".",
        *_imputed(summary.imputed, "scoring"),
        f"Taking {direction} as better: {', '.join(advice) or 'no recommendations'}.",
    ]
    if summary.discoveries is not None:
        lines.append(
            f"Allowing for the number of patients tested, {summary.discoveries:,} favour "
            f"{model.roles.treatment} = {model.treated}."
        )
    return lines


def _imputed(counts: dict[str, int], step: str) -> list[str]:
    cells = f"{sum(counts.values()):,} in {len(counts):,} column(s)"
    return [f"Missing values imputed in {step}: {cells}."] if counts else []


def _number(value: float) -> str:
    return plain(number(value))
