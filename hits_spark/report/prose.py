"""The report's sentences and warnings, and how it writes numbers."""

import math
from collections.abc import Iterator
from typing import Any

from hits_spark.api.model import HITSModel
from hits_spark.api.wording import outcome_phrase
from hits_spark.features.labels import quoted
from hits_spark.report.disclosure import Counts
from hits_spark.report.findings import Findings
from hits_spark.report.subgroups import MOST_PLOTTED

_MINUS = "\N{MINUS SIGN}"
_SPACE = "\N{NO-BREAK SPACE}"


def number(value: float, precision: float | None = None) -> str:
    """To three digits; or as far as the second digit of `precision`, such as a standard error."""
    reference, digits = (abs(value), 3) if not precision else (precision, 2)
    if not 0 < reference < math.inf:
        return f"{value:g}"
    decimals = max(0, digits - 1 - math.floor(math.log10(reference)))
    text = f"{value:z,.{decimals}f}" if decimals < 8 and abs(value) < 1e10 else f"{value:.2e}"
    return text.replace("-", _MINUS)


def limits(row: Any) -> str:
    return f"{number(row.lower, row.se)} to {number(row.upper, row.se)}"


def interval(row: Any) -> str:
    return f"{number(row.estimate, row.se)} ({limits(row)})"


def p_value(p: float, name: str = "") -> str:
    if p < 0.001:
        return f"{name}{_SPACE}<{_SPACE}0.001".strip()
    return f"{name}{_SPACE}={_SPACE}{p:#.2g}" if name else f"{p:#.2g}"


def level(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"


def arm_label(model: HITSModel, arm: str) -> str:
    return f"{model.roles.treatment} = {arm}" if model.arms[1:] else "All patients"


def estimand(model: HITSModel) -> str:
    phrase = outcome_phrase(model)
    return f"Effect on {phrase}" if model.arms[1:] else f"Expected value of {phrase}"


def opening(model: HITSModel, counts: Counts, alpha: float, target: str) -> Iterator[str]:
    """What the model alone can say."""
    patients, outcome = counts(sum(model.summary.patients.values())), outcome_phrase(model)
    patients = f"about {patients}" if counts.step > 1 else patients
    if len(model.arms) == 1:
        yield f"This model of {outcome} in {patients} patients has no treatment, so no effect."
        return
    average = model.average_effect(target=target, alpha=alpha).iloc[0]
    treated, control = arm_label(model, model.treated), arm_label(model, model.control)
    yield (
        f"In {patients} patients, {outcome} is estimated to be "
        f"{number(abs(average.estimate), average.se)} "
        f"{'higher' if average.estimate > 0 else 'lower'} on average with {treated} than with "
        f"{control} (difference {number(average.estimate, average.se)}, {level(alpha)} interval "
        f"{limits(average)})."
    )
    higher = model.estimator.higher_is_better
    if average.lower <= 0 <= average.upper:
        yield "The interval includes no effect, so neither arm is shown to be better on average."
    else:
        better = treated if (average.estimate > 0) == higher else control
        yield f"Taking {'higher' if higher else 'lower'} as better, that favours {better}."
    p = model.heterogeneity().iloc[0].p_value
    effect = "odds ratio" if model.estimator.family == "binomial" else "effect"
    evidence = "evidence" if p < alpha else "no clear evidence"
    yield f"There is {evidence} that the {effect} differs between patients ({p_value(p, 'p')})."


def model_warnings(model: HITSModel, counts: Counts) -> Iterator[str]:
    yield from map(counts.within, model.summary.warnings)
    if model.arms[1:] and model.average_effect().iloc[0].status == "unsupported":
        yield (
            "Some patients have a feature that one arm never had, so for them the average effect "
            "is an extrapolation."
        )


def check_warnings(findings: Findings) -> Iterator[str]:
    """What the report itself finds."""
    checks, counts, effects = findings.checks, findings.counts, findings.effects
    if checks and checks.overlap and checks.overlap.is_poor:
        share = counts.percent(checks.overlap.poorly_matched, checks.overlap.patients)
        yield (
            f"The arms overlap poorly: {share} of patients are "
            "of a kind that nearly always gets the same arm, so their effects are extrapolated. "
            "Narrow the cohort with `where`, or exclude features that follow from the treatment."
        )
    if checks and checks.misfit and checks.misfit.is_material:
        remedy = (
            "Raise `expand_budget`, or add such terms as columns."
            if len(findings.model.estimator.expand) == 2
            else "Fit again with `expand` set to splines and interactions."
        )
        yield (
            f"The model shows lack of fit: terms that it lacks, above all {checks.misfit.term}, "
            f"explain {checks.misfit.share:.0%} of an arm's residual variance "
            f"({p_value(checks.misfit.p_value, 'p')}). Individual intervals may miss. {remedy}"
        )
    if effects:
        total = sum(effects.statuses.values())
        for status in ("unsupported", "invalid"):
            if (rows := effects.statuses.get(status, 0)) > 0.05 * total:
                yield f"{counts(rows)} of {counts(total)} rows are {status}, and get no advice."
    if findings.subgroups and findings.subgroups.too_fine:
        yield (
            f"There are no subgroups by {quoted(findings.subgroups.too_fine)}: more than "
            f"{MOST_PLOTTED} values are too many to plot. Give `by` a column of bands."
        )
