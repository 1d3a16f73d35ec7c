"""Average effects: one debiased estimate for each arm, at the group's mean loading."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from hits_spark.core.arrays import Array
from hits_spark.core.estimators.fit import Fit
from hits_spark.core.estimators.intervals import Effect
from hits_spark.core.estimators.population import Population
from hits_spark.core.regression.arm import ArmEstimate
from hits_spark.options.calls import Target


@dataclass(frozen=True, eq=False)
class GroupEffects(Effect):
    influences: tuple[Array, Array]  # of the treated and the control, as in `ArmEstimate`


def average_effect(
    fitted: Fit, pair: tuple[int, int], groups: Sequence[Population], target: str = "sample"
) -> tuple[GroupEffects, Array]:
    """The effect in each group, and its status.

    The "sample" target is these very patients. The "population" target is the source that they
    were drawn from, and adds the variance of the draw.
    """
    Target.require(target=target)
    (treated, treated_gain), (control, control_gain) = (
        _mean_outcome(fitted, index, groups) for index in pair
    )
    effect = fitted.effect(pair, treated, control)
    if target == "population":
        draw = np.array([group.sampling_covariance[np.ix_(pair, pair)] for group in groups])
        effect = replace(
            effect,
            treated=replace(
                effect.treated, variance=treated.variance + draw[:, 0, 0] * treated_gain**2
            ),
            control=replace(
                effect.control, variance=control.variance + draw[:, 1, 1] * control_gain**2
            ),
            covariance=effect.covariance + draw[:, 0, 1] * treated_gain * control_gain,
        )
    grouped = GroupEffects(**vars(effect), influences=(treated.influence, control.influence))
    return grouped, np.maximum(treated.status, control.status)


def group_covariance(fitted: Fit, pair: tuple[int, int], effects: GroupEffects) -> Array:
    """Between the groups' effects, which all rest on one fit."""
    treated, control = (
        influence * fitted.family.slope(arm.value)[:, None]
        for influence, arm in zip(
            effects.influences, (effects.treated, effects.control), strict=True
        )
    )
    covariance = np.zeros((len(treated),) * 2)
    for index, influence in zip(pair, (treated, control), strict=True):
        arm = fitted.arms[index]
        meat = fitted.meat.get((index, index))
        if meat is None:
            meat = arm.noise / arm.size * linalg.block_diag(1, arm.gram)
        covariance += influence @ meat @ influence.T
    if (rising := (min(pair), max(pair))) in fitted.meat:
        first, second = (treated, control) if rising == pair else (control, treated)
        across = first @ fitted.meat[rising] @ second.T
        covariance -= across + across.T
    # What else a group's variance holds, such as that of drawing its patients, is its own.
    return covariance + np.diag(np.maximum(effects.se**2 - np.diag(covariance), 0))


def _mean_outcome(
    fitted: Fit, index: int, groups: Sequence[Population]
) -> tuple[ArmEstimate, Array]:
    """The link of the mean expected outcome, and the link's derivative there.

    The fitted mean is corrected to first order, which for a linear model is exact.
    """
    arm, family = fitted.arms[index], fitted.family
    plugin = family.link(np.array([group.prediction[index] / group.weight for group in groups]))
    loadings = np.array([group.loading[index] / group.slope[index] for group in groups])
    gain = 1 / family.slope(plugin)
    stretch = gain * np.array([group.slope[index] / group.weight for group in groups])
    debiased = fitted.estimate(index, loadings, lam=fitted.average_lam(index))
    corrected = replace(
        debiased,
        value=plugin + stretch * (debiased.value - arm.predictor(loadings)),
        variance=stretch**2 * debiased.variance,
        influence=stretch[:, None] * debiased.influence,
    )
    return corrected, gain
