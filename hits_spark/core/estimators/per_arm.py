"""The fit from end to end, as a few passes over a cohort. Runs on the driver."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hits_spark.core.aggregates.cohort import Cohort, CohortMoments, InMemory, Rows, arm_moments
from hits_spark.core.aggregates.totals import Totals, section
from hits_spark.core.arrays import Array
from hits_spark.core.constants import Constants
from hits_spark.core.estimators.clusters import DesignEffect
from hits_spark.core.estimators.fit import CovarianceRows, Fit
from hits_spark.core.estimators.leverage import with_kept_rows
from hits_spark.core.estimators.population import Population
from hits_spark.core.estimators.sandwich import Sandwich
from hits_spark.core.family import FAMILIES
from hits_spark.core.regression.arm import Arm
from hits_spark.core.regression.linear import ArmProblem, fit_linear
from hits_spark.core.regression.logistic import fit_logistic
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
    if settings.family == "binomial":
        arms = fit_logistic(cohort, problems, settings)
    else:
        arms = fit_linear(problems, settings, moments.folds)
    if settings.tau is not None:
        arms = with_kept_rows(cohort, arms)

    meat: dict[tuple[int, int], Array] = {}
    constants = Constants.current()
    if settings.variance == "model" and settings.family == "gaussian":
        groups = {"all": moments.pooled, **{str(i): sums for i, sums in enumerate(moments.arms)}}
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
    covariance = moments.pooled.scatter[selected, :-1] / moments.pooled.weight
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
        arm_features=plain if settings.family == "binomial" else None,
    )


def _gain(moments: CohortMoments, arm: int, settings: Settings) -> float:
    """How many times Kish's size an arm is worth, if its events were kept and the rest sampled."""
    if settings.family != "binomial":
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
            fitted = FAMILIES[settings.family].mean(predictors[arm](members.design))
            totals["residuals", arm] = members.squares(members.outcome - fitted)
        return totals

    totals = cohort.total(step, "Summing residuals", whole_clusters=clustered)
    return sandwich.finish(totals, arms) if sandwich else {}, totals


def _populations(rows: Rows, predictors: Sequence[LinearPredictor], settings: Settings) -> Totals:
    groups = {"all": np.ones(len(rows.arm), bool)}
    groups |= {str(arm): rows.arm == arm for arm in np.unique(rows.arm)}
    family = FAMILIES[settings.family]
    return {
        ("population", name): population
        for name, population in Population.by_group(
            groups, rows.design, rows.sampling_weight, rows.cluster, predictors, family
        ).items()
    }
