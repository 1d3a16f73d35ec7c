"""How the compared arms differed before treatment."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from hits_spark.api.model import HITSModel
from hits_spark.checks.thresholds import SMALLEST_SHOWN
from hits_spark.core.aggregates.cohort import Cohort, Rows
from hits_spark.core.aggregates.moments import Columns
from hits_spark.core.arrays import Array, sparse_origin, subtract_row
from hits_spark.core.regression.arm import Arm
from hits_spark.diagnostics.privacy import held_by_few

IMBALANCED = 0.1


class ArmFeatures(NamedTuple):
    mean: Array
    variance: Array
    patients: int


def feature_moments(model: HITSModel, cohort: Cohort | None) -> list[ArmFeatures] | None:
    """Of the treated and the control.

    A fit keeps these, but only under weights of its own if it has an exposure or weighs for
    censoring, as did a logistic one of an
    earlier release. Those need a pass over the `cohort`.
    """
    fitted, uncensored = model.fitted, model.roles.horizon is None or model.fitted.family.is_timed
    if uncensored and fitted.family.is_linear:
        return [_from_gram(fitted.arms[arm]) for arm in model.compared]
    if uncensored and model.roles.exposure is None and (kept := fitted.arm_features) is not None:
        return [ArmFeatures(kept[a, 0], kept[a, 1], fitted.arms[a].count) for a in model.compared]
    if cohort is None:
        return None
    columns = fitted.columns
    totals = cohort.total(
        lambda rows: {
            arm: feature_sums(columns, each, each.sampling_weight) for arm, each in rows.by_arm()
        },
        "Comparing the arms",
    )
    return [features_of(columns, totals[arm]) for arm in model.compared]


def _from_gram(arm: Arm) -> ArmFeatures:
    variance = np.zeros_like(arm.mean)
    variance[arm.live] = arm.gram.diagonal() * arm.scale**2
    return ArmFeatures(arm.mean, variance, arm.count)


def feature_sums(columns: Columns, rows: Rows, weight: Array) -> Array:
    """What `features_of` needs of an arm's rows. Runs on an executor."""
    # Measured from near the mean, or the square of a column such as a date would lose its digits.
    values = subtract_row(rows.design, sparse_origin(columns.mean, columns.scale))
    squares = values.power(2) if sparse.issparse(values) else values**2
    return np.concatenate([[len(weight), weight.sum()], values.T @ weight, squares.T @ weight])


def features_of(columns: Columns, sums: Array) -> ArmFeatures:
    mean, square = np.split(sums[2:] / sums[1], 2)
    variance = np.where(square - mean**2 > 1e-12 * square, square - mean**2, 0)
    return ArmFeatures(sparse_origin(columns.mean, columns.scale) + mean, variance, int(sums[0]))


def balance_table(
    model: HITSModel,
    arms: list[ArmFeatures],
    min_count: int = SMALLEST_SHOWN,
    weighted: Sequence[ArmFeatures] = (),
) -> pd.DataFrame:
    """Standardised differences, largest first. A `rare` one would give away a small count.

    With the arms as the propensity has `weighted` them, it adds the difference `after` that.
    """
    treated, control = arms
    spread = np.sqrt((treated.variance + control.variance) / 2)
    rare = [held_by_few(model, *arm, min_count) for arm in arms]
    kept = (spread > 0) & (model.fitted.columns.scale > 0) & model.fitted.columns.distinct
    kept[len(kept) - len(model.encoding.terms) :] = False
    table = pd.DataFrame(
        {
            "feature": np.array(model.encoding.names, object)[kept],
            "difference": (treated.mean - control.mean)[kept] / spread[kept],
            "rare": np.logical_or(*rare)[kept],
        }
    )
    if weighted:
        table["after"] = (weighted[0].mean - weighted[1].mean)[kept] / spread[kept]
    return table.sort_values("difference", key=abs, ascending=False, ignore_index=True)
