"""Average effects: one debiased estimate for each arm, at the group's mean loading."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hits_spark.core.arm import Arm, ArmEstimate
from hits_spark.core.arrays import Array
from hits_spark.core.inference import Effect
from hits_spark.core.population import Population
from hits_spark.core.settings import require_choice
from hits_spark.core.study import Study

# An average is far more precise than one patient's effect, so it can bear less bias.
EXACT_FROM = 1.5  # patients a column
TIGHTER = 0.6


def average_effect(
    study: Study, pair: tuple[int, int], groups: Sequence[Population], target: str = "sample"
) -> tuple[Effect, Array]:
    """The effect in each group, and its status.

    The "sample" target is these very patients. The "population" target is the source that they
    were drawn from, and adds the variance of the draw.
    """
    require_target(target)
    (treated, treated_gain), (control, control_gain) = (
        _mean_outcome(study, index, groups) for index in pair
    )
    effect = study.effect(pair, treated, control)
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
    return effect, np.maximum(treated.status, control.status)


def require_target(target: str) -> None:
    require_choice("target", target, ("sample", "population"))


def _mean_outcome(
    study: Study, index: int, groups: Sequence[Population]
) -> tuple[ArmEstimate, Array]:
    """The link of the mean expected outcome, and the link's derivative there.

    The fitted mean is corrected to first order, which for a linear model is exact.
    """
    arm, family = study.arms[index], study.family
    fitted = family.link(np.array([group.prediction[index] / group.weight for group in groups]))
    loadings = np.array([group.loading[index] / group.slope[index] for group in groups])
    gain = 1 / family.slope(fitted)
    stretch = gain * np.array([group.slope[index] / group.weight for group in groups])
    found = study.estimate(index, loadings, lam=_lam(study, arm))
    corrected = replace(
        found,
        value=fitted + stretch * (found.value - arm.line(loadings)),
        variance=stretch**2 * found.variance,
        influence=stretch[:, None] * found.influence,
    )
    return corrected, gain


def _lam(study: Study, arm: Arm) -> float:
    if study.settings.lam is not None:
        return arm.lam
    return 0.0 if arm.size >= EXACT_FROM * len(arm.live) else TIGHTER * arm.lam
