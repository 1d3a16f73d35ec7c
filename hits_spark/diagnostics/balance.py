"""How the compared arms differed before treatment."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from hits_spark.api.model import HITSModel
from hits_spark.core.aggregates.cohort import Cohort, Rows
from hits_spark.core.aggregates.columns import Columns
from hits_spark.core.aggregates.totals import Totals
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

    A fit keeps these, but a censored one only under weights of its own, as did a logistic one of an
    earlier release. Those need a pass over the `cohort`.
    """
    fitted, uncensored = model.fitted, model.roles.horizon is None
    if uncensored and model.estimator.family == "gaussian":
        return [_from_gram(fitted.arms[arm]) for arm in model.compared]
    if uncensored and (kept := fitted.arm_features) is not None:
        return [ArmFeatures(kept[a, 0], kept[a, 1], fitted.arms[a].count) for a in model.compared]
    return None if cohort is None else _from_pass(cohort, fitted.columns, model.compared)


def _from_gram(arm: Arm) -> ArmFeatures:
    variance = np.zeros_like(arm.mean)
    variance[arm.live] = arm.gram.diagonal() * arm.scale**2
    return ArmFeatures(arm.mean, variance, arm.count)


def _from_pass(cohort: Cohort, columns: Columns, pair: tuple[int, int]) -> list[ArmFeatures]:
    origin = sparse_origin(columns.mean, columns.scale)

    def sums(rows: Rows) -> Totals:
        totals: Totals = {}
        for arm, members in rows.by_arm():
            values = subtract_row(members.design, origin)
            squares = values.power(2) if sparse.issparse(values) else values**2
            totals["sums", arm] = np.array([part.T @ members.weight for part in (values, squares)])
            totals["weight", arm], totals["count", arm] = members.weight.sum(), len(members.arm)
        return totals

    totals = cohort.total(sums, "Comparing the arms")

    def features(arm: int) -> ArmFeatures:
        mean, square = totals["sums", arm] / totals["weight", arm]
        variance = np.where(square - mean**2 > 1e-12 * square, square - mean**2, 0)
        return ArmFeatures(origin + mean, variance, totals["count", arm])

    return list(map(features, pair))


def balance_table(model: HITSModel, arms: list[ArmFeatures], min_count: int = 5) -> pd.DataFrame:
    """Standardised differences, largest first. A `rare` one would give away a small count."""
    treated, control = arms
    spread = np.sqrt((treated.variance + control.variance) / 2)
    rare = [held_by_few(model, *arm, min_count) for arm in arms]
    kept = (spread > 0) & model.fitted.columns.distinct
    kept[len(kept) - len(model.encoding.terms) :] = False
    table = pd.DataFrame(
        {
            "feature": np.array(model.encoding.names, object)[kept],
            "difference": (treated.mean - control.mean)[kept] / spread[kept],
            "rare": np.logical_or(*rare)[kept],
        }
    )
    return table.sort_values("difference", key=abs, ascending=False, ignore_index=True)
