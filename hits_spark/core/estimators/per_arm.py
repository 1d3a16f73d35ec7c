"""The fit from end to end, as a few passes over a cohort. Runs on the driver."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse

from hits_spark.core.aggregates.cohort import (
    Cohort,
    CohortMoments,
    InMemory,
    Rows,
    Totals,
    arm_moments,
    section,
)
from hits_spark.core.aggregates.moments import Columns
from hits_spark.core.arrays import (
    Array,
    Matrix,
    dense,
    row_dots,
    scale_rows,
    sparse_origin,
    subtract_row,
    sum_by,
)
from hits_spark.core.constants import Constants
from hits_spark.core.estimators.fit import CovarianceRows, Fit
from hits_spark.core.estimators.population import Population
from hits_spark.core.estimators.sandwich import Sandwich
from hits_spark.core.regression.arm import Arm
from hits_spark.core.regression.glm import fit_glm
from hits_spark.core.regression.linear import ArmProblem, fit_linear
from hits_spark.core.regression.predictor import LinearPredictor
from hits_spark.core.settings import Settings
from hits_spark.errors import HITSError

_SAMPLED_BY_OUTCOME = 0.5  # a share of the variance above this may be chance, and matters little


def fit_rows(rows: Rows, settings: Settings) -> Fit:
    """Fit a cohort that is already one batch of arrays."""
    moments = CohortMoments.of(arm_moments(rows))
    return fit_arms(InMemory(rows), moments, settings, clustered=rows.cluster is not None)


def fit_arms(
    cohort: Cohort, moments: CohortMoments, settings: Settings, *, clustered: bool = False
) -> Fit:
    """A linear fit with the model-based variance needs nothing of `cohort` but its `moments`."""
    sizes, clusters = _effective_sizes(cohort, moments, clustered)
    gains = [_gain(moments, arm, settings) for arm in range(len(sizes))]
    problems = [
        ArmProblem(sums, moments.columns, size * gain)
        for sums, size, gain in zip(moments.arms, sizes, gains, strict=True)
    ]
    family = settings.outcome_family
    if family.is_linear:
        arms = fit_linear(problems, settings, moments.folds)
    else:
        arms = fit_glm(cohort, problems, settings)
    if settings.tau is not None:
        arms = with_kept_rows(cohort, arms)

    meat: dict[tuple[int, int], Array] = {}
    constants = Constants.current()
    if settings.variance == "model" and family.is_linear:
        groups = {"all": moments.overall, **{str(i): sums for i, sums in enumerate(moments.arms)}}
        predictors = [arm.predictor for arm in arms]
        populations = {
            name: Population.from_moments(sums, predictors) for name, sums in groups.items()
        }
    else:
        meat, totals = _last_pass(cohort, arms, settings, clustered)
        populations = section(totals, "population")
        # The floor is a share of the model-based variance, which sampling weights can overstate.
        shares = (totals["residuals", arm].share * gain for arm, gain in enumerate(gains))
        floor = constants.variance_floor * min(1.0, *shares)
        constants = replace(constants, variance_floor=floor)

    selected = np.unique(np.concatenate([arm.live[arm.selected] for arm in arms]))
    covariance = moments.overall.scatter[selected, :-1] / moments.overall.weight
    plain = np.array([(sums.mean[:-1], sums.variance[:-1]) for sums in moments.arms])
    return Fit(
        settings,
        moments.columns,
        arms,
        meat,
        populations,
        CovarianceRows(selected, covariance),
        clusters,
        constants,
        arm_features=None if family.is_linear else plain,
    )


def _gain(moments: CohortMoments, arm: int, settings: Settings) -> float:
    """How many times Kish's size an arm is worth, if its events were kept and the rest sampled."""
    if not settings.outcome_family.is_risk:
        return 1.0
    share = moments.outcome_squares[arm].share
    return 1 / share if share < _SAMPLED_BY_OUTCOME else 1.0


def _effective_sizes(
    cohort: Cohort, moments: CohortMoments, clustered: bool
) -> tuple[list[float], list[int]]:
    sizes = [sums.effective_count for sums in moments.arms]
    if not clustered:
        return sizes, []
    step = DesignEffect([sums.mean[-1] for sums in moments.arms], moments.columns)
    totals = cohort.total(step, "Measuring the clusters", whole_clusters=True)
    effects, clusters = zip(*(step.finish(totals, arm) for arm in range(len(sizes))), strict=True)
    if min(clusters) < 2:
        raise HITSError(
            "One arm lies in a single cluster, so its variance is unknown. Check `cluster`."
        )
    return [size / effect for size, effect in zip(sizes, effects, strict=True)], list(clusters)


def _last_pass(
    cohort: Cohort, arms: Sequence[Arm], settings: Settings, clustered: bool
) -> tuple[dict[tuple[int, int], Array], Totals]:
    sandwich = Sandwich(arms, settings) if settings.variance == "robust" else None
    predictors = [arm.predictor for arm in arms]

    def step(rows: Rows) -> Totals:
        totals = _populations(rows, predictors, settings) | (sandwich(rows) if sandwich else {})
        for arm, members in rows.by_arm():
            fitted = settings.outcome_family.mean(predictors[arm](members.design))
            totals["residuals", arm] = members.squares(members.outcome - fitted)
        return totals

    totals = cohort.total(step, "Summing residuals", whole_clusters=clustered)
    return sandwich.finish(totals, arms) if sandwich else {}, totals


def _populations(rows: Rows, predictors: Sequence[LinearPredictor], settings: Settings) -> Totals:
    groups = {"all": np.ones(len(rows.arm), bool)}
    groups |= {str(arm): rows.arm == arm for arm in np.unique(rows.arm)}
    family = settings.outcome_family
    return {
        ("population", name): population
        for name, population in Population.by_group(
            groups, rows.design, rows.sampling_weight, rows.cluster, predictors, family
        ).items()
    }


@dataclass(frozen=True, eq=False)
class DesignEffect:
    """One pass, on whole clusters: the variance of X'y by cluster, over that by patient.

    It sets the penalty and `lam`, so that a repeated patient is not taken for new evidence.
    """

    outcome_means: Sequence[float]
    columns: Columns

    def __call__(self, rows: Rows) -> Totals:
        mean, scale = self.columns.mean, self.columns.scale
        origin = sparse_origin(mean, scale)
        precision = np.divide(1, scale**2, out=np.zeros_like(scale), where=scale > 0)
        totals: Totals = {}
        for arm, members in rows.by_arm():
            assert members.cluster is not None
            residual = members.weight * (members.outcome - self.outcome_means[arm])
            scores = scale_rows(subtract_row(members.design, origin), residual)
            sums = sum_by(members.cluster, scores), sum_by(members.cluster, residual)
            by_cluster = _centred_squares(*sums, mean - origin) @ precision
            by_patient = _centred_squares(scores, residual, mean - origin) @ precision
            totals["design_effect", arm] = np.array([by_cluster, by_patient, len(sums[1])])
        return totals

    @staticmethod
    def finish(totals: Totals, arm: int) -> tuple[float, int]:
        """The arm's design effect, at least 1, and its number of clusters."""
        by_cluster, by_patient, clusters = totals["design_effect", arm]
        return max(1.0, by_cluster / by_patient if by_patient else 1.0), int(clusters)


def _centred_squares(scores: Matrix, residual: Array, centre: Array) -> Array:
    """Column sums of (scores - residual centre')^2, without filling a sparse matrix in."""
    squares = scores.multiply(scores) if sparse.issparse(scores) else scores**2
    raw = np.asarray(dense(squares.sum(axis=0))).ravel()
    return raw - 2 * centre * (scores.T @ residual) + centre**2 * (residual @ residual)


MOST_KEPT_ROWS = 2000


@dataclass(frozen=True, eq=False)
class _Highest:
    leverage: Array
    rows: Array

    def trimmed(self) -> "_Highest":
        kept = np.argsort(-self.leverage)[:MOST_KEPT_ROWS]
        return _Highest(self.leverage[kept], self.rows[kept])

    def __add__(self, other: "_Highest") -> "_Highest":
        leverage = np.append(self.leverage, other.leverage)
        return _Highest(leverage, np.vstack([self.rows, other.rows])).trimmed()


def with_kept_rows(cohort: Cohort, arms: Sequence[Arm]) -> list[Arm]:
    """One pass. The arms that it returns hold patients' rows."""
    inverses = [linalg.pinvh(arm.gram) for arm in arms]

    def highest(rows: Rows) -> Totals:
        totals: Totals = {}
        for index, members in rows.by_arm():
            x = arms[index].standardise(dense(members.design), np.ones(len(members.arm)))
            totals[index] = _Highest(row_dots(x @ inverses[index], x), x).trimmed()
        return totals

    totals = cohort.total(highest, "Keeping the rows of highest leverage")
    return [replace(arm, kept_rows=totals[index].rows) for index, arm in enumerate(arms)]
