"""The estimators that the paper compares itself with. Give them a fit with method="paper".

They are here to be measured against: none gives an interval that holds for every loading.
"""

import numpy as np

from hits_spark.core.arrays import Array
from hits_spark.core.estimators.fit import Fit
from hits_spark.core.estimators.intervals import Normal
from hits_spark.core.settings import universal_level
from hits_spark.options.docstrings import documented

Pair = tuple[int, int]
_documented = documented(
    study="a model's `study`",
    pair="the positions of the treated and the control arm",
    loadings="(m, p), in the design's units",
    intercept="(m,), each loading's weight on the intercept",
)


@_documented
def plugin_lasso(study: Fit, pair: Pair, loadings: Array, intercept: Array) -> Normal:
    """Biased by as much as it varies, so it has no interval: its variance is NaN."""
    treated, control = (
        intercept * arm.outcome_mean + arm.standardise(loadings, intercept) @ arm.lasso
        for arm in (study.arms[index] for index in pair)
    )
    return Normal(treated - control, np.full(len(loadings), np.nan))


@_documented
def debiased_lasso(study: Fit, pair: Pair, loadings: Array, intercept: Array) -> Normal:
    """Debias every coefficient by itself, as Javanmard and Montanari do, and then plug in."""
    value, variance = plugin_lasso(study, pair, loadings, intercept).value, np.zeros(len(loadings))
    for sign, arm in zip((1, -1), (study.arms[index] for index in pair), strict=True):
        lam = _textbook_lam(arm.size, len(arm.live))
        each = arm.projector.solve(np.eye(len(arm.live)), lam).directions
        u = arm.standardise(loadings, intercept) @ each
        value = value + sign * u @ arm.residual_cross
        variance += arm.model_variance(u, intercept)
    return Normal(value, variance)


@_documented
def one_constraint(study: Fit, pair: Pair, loadings: Array, intercept: Array) -> Normal:
    """The projection without its second constraint. For a dense loading its direction is zero."""
    treated, control = (
        study.estimate(
            index,
            loadings,
            intercept,
            lam=_textbook_lam(study.arms[index].size, len(study.arms[index].live)),
            second_constraint=False,
        )
        for index in pair
    )
    return study.effect(pair, treated, control).on_link_scale


def _textbook_lam(size: float, columns: int) -> float:
    """sqrt(log p / n)."""
    return min(0.9, universal_level(size, columns) / np.sqrt(2))
