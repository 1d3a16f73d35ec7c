"""The fit's last pass: where the data can speak, and which assumptions they contradict."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from hits_spark.core.aggregates.cohort import Cohort
from hits_spark.core.estimators.fit import Fit
from hits_spark.core.inference.assumptions import SKEWED, Assumptions, AssumptionSums
from hits_spark.core.inference.lack_of_fit import TermTests
from hits_spark.core.nuisance.censoring import LEAST_CHANCE, Censored
from hits_spark.core.nuisance.support import Support
from hits_spark.features.encoding import Encoding
from hits_spark.features.roles import Roles
from hits_spark.postestimation.eligible import EligibleCohort, EligibleReader
from hits_spark.tables.labels import quoted
from hits_spark.tables.passes import Passes

_NOTABLE_SHARE = 0.02  # of the patients
_ROBUST = "`estimator`='doubly_robust'"


def examined(
    fitted: Fit, cohort: Cohort, passes: Passes, roles: Roles, encoding: Encoding, complete: bool
) -> tuple[Fit, list[str]]:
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
        cohort = EligibleCohort(passes, EligibleReader(roles, encoding, fitted.columns, False))
    step = AssumptionSums(terms, censoring, plain)
    totals = cohort.total(step, "Checking the assumptions", whole_clusters=True)

    patients = fitted.populations["all"]
    support = Support.of(
        [totals["histogram", arm] for arm in arms],
        fitted.columns,
        plain,
        independent=patients.spread.count / patients.count,
        horizon=roles.horizon if fitted.settings.family == "gaussian" else None,
    )
    cautions = [
        *_gap_warnings(support, fitted, roles, encoding),
        *_assumption_warnings(Assumptions(terms, totals), fitted, roles, encoding),
    ]
    return replace(fitted, support=support), cautions


def _gap_warnings(support: Support, fitted: Fit, roles: Roles, encoding: Encoding) -> Iterator[str]:
    for arm, name in enumerate(roles.arm_names):
        # A column that never varies in the arm has a warning of its own.
        gaps = [
            g for g in support.gaps if g.arm == arm and g.column not in fitted.arms[arm].constant
        ]
        widest = max(gaps, key=lambda gap: gap.share, default=None)
        if widest is not None and widest.share >= _NOTABLE_SHARE:
            which = "low" if widest.low == -np.inf else "high" if widest.high == np.inf else "some"
            yield (
                f"Arm {name!r} has nobody with {which} values of "
                f"{_sources(encoding, [widest.column])}, which {widest.share:.0%} of the patients "
                "have. They are unsupported, and the average effect is an extrapolation for them. "
                "Leave them out with `where`."
            )


def _assumption_warnings(
    assumptions: Assumptions, fitted: Fit, roles: Roles, encoding: Encoding
) -> Iterator[str]:
    totals, patients = assumptions.totals, fitted.populations["all"].count
    if misfit := assumptions.biasing_misfit():
        yield (
            f"The outcome is not linear in the features ({misfit.term}, above all), and the arms "
            f"differ there, so the average effect may be biased. Use {_ROBUST} for the average, "
            "and `expand` for single patients."
        )
    if roles.censoring == "arm" and (columns := assumptions.drivers("leaving")) is not None:
        yield (
            f"Who leaves follow-up early depends on {_sources(encoding, columns)}, which biases "
            "the effects. Set `censoring`='features'."
        )
    if (hardly := totals.get("hardly followed", 0)) > 0.002 * patients:
        yield (
            f"{hardly:,} patients had under a {LEAST_CHANCE:.0%} chance of being followed as long "
            "as they were, so those like them are hardly seen. Choose an earlier `horizon`."
        )
    if totals["missing"] and (columns := assumptions.drivers("recording")) is not None:
        yield (
            f"Whose outcome is missing depends on {_sources(encoding, columns)}, and the average "
            f"effect is only of the others. With {_ROBUST} it is of them all."
        )
    if fitted.settings.family == "gaussian" and assumptions.skewness() > SKEWED:
        yield (
            f"The outcome {roles.outcome!r} is too skewed for so few patients, so the intervals "
            "tend to be too short. Name it in `log` or `log1p`, or cap its largest values."
        )


def _sources(encoding: Encoding, columns: Iterable[int]) -> str:
    names = dict.fromkeys(name for column in columns for name in sorted(encoding.sources[column]))
    return quoted(names, 3) or "the features"
