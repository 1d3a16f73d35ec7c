"""The report's sentences and warnings."""

from collections.abc import Iterator

from hits_spark.display.numbers import p_value
from hits_spark.display.overview import Overview
from hits_spark.report.findings import Findings
from hits_spark.report.forest import MOST_PLOTTED
from hits_spark.tables.labels import quoted


def estimand(overview: Overview) -> str:
    return f"{'Effect on' if overview.compared else 'Expected value of'} {overview.measure}"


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
    if checks and checks.weighted:
        yield from checks.weighted.warnings()
    if findings.subgroups and findings.subgroups.too_fine:
        yield (
            f"There are no subgroups by {quoted(findings.subgroups.too_fine)}: more than "
            f"{MOST_PLOTTED} values are too many to plot. Give `by` a column of bands."
        )
