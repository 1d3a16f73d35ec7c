"""The fit's last pass: where the data can speak, and which assumptions they contradict."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from hits_spark.checks.finding import Finding, finding
from hits_spark.core.aggregates.cohort import Cohort
from hits_spark.core.estimators.fit import Fit
from hits_spark.core.inference.assumptions import SKEWED, Assumptions, AssumptionSums
from hits_spark.core.inference.lack_of_fit import TermTests
from hits_spark.core.nuisance.censoring import LEAST_CHANCE, Censored
from hits_spark.core.nuisance.support import Support
from hits_spark.features.encoding import Encoding
from hits_spark.features.reader import RowReader, TableCohort
from hits_spark.features.roles import Roles
from hits_spark.tables.labels import quoted
from hits_spark.tables.passes import Passes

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
