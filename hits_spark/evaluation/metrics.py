"""Calibration, uplift curves and the value of policies, each as a table."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hits_spark.core.arrays import Array
from hits_spark.core.inference.influence import InfluenceSums
from hits_spark.postestimation.contrasts import interval_table

# The curves are of the patients at or above these quantiles of the predicted benefit.
QUANTILES = np.linspace(0.05, 0.95, 19)
EVERYONE, NO_ONE = "treat everyone", "treat no one"
RECOMMENDED, ESTIMATED = "follow the recommendations", "follow the estimates"
POOLED, RULE = "follow the pooled choice", "follow the rule"


@dataclass(frozen=True, eq=False)
class Cuts:
    """Thresholds of the predicted benefit: the effect, times the `sign` that makes more better."""

    sign: int
    curve: Array  # at QUANTILES
    groups: Array  # between the calibration groups

    def terms(self, predicted: Array, scores: Array, treats: Array) -> dict[str, Array]:
        """What every metric is made of, from the (m, 2) `scores` of the treated and the control.

        `treats` has a column for each policy.
        """
        predicted, effect = predicted[:, None], scores[:, :1] - scores[:, 1:]
        top = self.sign * predicted >= self.curve
        group = np.searchsorted(self.groups, self.sign * predicted, "right") == np.arange(
            len(self.groups) + 1
        )
        return {
            "benefit": self.sign * effect,
            "top": top,
            "top benefit": top * self.sign * effect,
            "group": group,
            "group effect": group * effect,
            "group predicted": group * predicted,
            "treats": treats,
            "value": np.where(treats, scores[:, :1], scores[:, 1:]),
        }


def calibration(sums: InfluenceSums, alpha: float) -> pd.DataFrame:
    """The predicted and the observed effect in each group. Ties can leave fewer groups."""
    share = sums.mean(sums["group"])[:, 0]
    group, effect, predicted = (
        sums[name][share > 0] for name in ("group", "group effect", "group predicted")
    )
    table = interval_table(sums.estimate(sums.ratio(effect, group)), alpha).drop(columns="p_value")
    table.insert(0, "predicted", sums.mean(sums.ratio(predicted, group))[:, 0])
    table.insert(0, "share", share[share > 0])
    return table.sort_values("predicted", ignore_index=True)


def calibration_r2(table: pd.DataFrame) -> float:
    """Dwivedi et al.'s score: 1 is perfect, and 0 is no better than one effect for all."""
    share, observed = table["share"], table["estimate"]
    if len(table) < 2:
        return np.nan
    missed = share @ (observed - table["predicted"]).abs()
    return float(1 - missed / (share @ (observed - share @ observed).abs()))


def uplift(sums: InfluenceSums, alpha: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The TOC and Qini curves, and their areas with a one-sided test that they are above zero."""
    share, step = sums.mean(sums["top"]), np.diff(QUANTILES, append=QUANTILES[-1])[None]
    # If ties put everyone in the top, all that is left of the covariance is rounding.
    qini = sums.covariance_of(sums["benefit"], sums["top"], sums["top benefit"]) * (
        share < 1 - 1e-12
    )
    curves, areas = [], []
    for name, curve in (("toc", qini / share), ("qini", qini)):
        points = interval_table(sums.estimate(curve), alpha).drop(columns="p_value")
        curves.append(points.assign(curve=name, share=share[:, 0]))
        area = sums.estimate(step @ curve)
        areas.append(interval_table(area, alpha).assign(p_value=area.p_above(0), curve=name))
    return pd.concat(curves, ignore_index=True), pd.concat(areas).set_index("curve")


def policies(sums: InfluenceSums, names: Sequence[str], alpha: float) -> pd.DataFrame:
    """The mean outcome if a policy were followed."""
    table = interval_table(sums.estimate(sums["value"]), alpha).drop(columns="p_value")
    table.insert(0, "treated", sums.mean(sums["treats"])[:, 0])
    return table.set_axis(pd.Index(names, name="policy"))


def gains(sums: InfluenceSums, names: Sequence[str], sign: int, alpha: float) -> pd.DataFrame:
    """By how much each of the model's policies is better than treating everyone, or no one."""
    pairs = [(policy, other) for policy in range(2, len(names)) for other in (0, 1)]
    differences = np.array(
        [sums["value"][policy] - sums["value"][other] for policy, other in pairs]
    )
    # Two policies that never disagree differ by exactly nothing.
    disagree = [
        sums.mean(sums["treats"][[policy]] - sums["treats"][[other]]).item()
        for policy, other in pairs
    ]
    differences *= sign * (np.abs(disagree) > 1e-12)[:, None]
    table = interval_table(sums.estimate(differences), alpha)
    index = [(names[policy], names[other]) for policy, other in pairs]
    return table.set_axis(pd.MultiIndex.from_tuples(index, names=["policy", "against"]))
