"""Calibration, uplift curves and the value of policies, each as a table."""

import numpy as np
import pandas as pd

from hits_spark.core.arrays import Array
from hits_spark.evaluation.sums import QUANTILES, Sums
from hits_spark.postestimation.contrasts import interval_table


def calibration(sums: Sums, alpha: float) -> pd.DataFrame:
    """The predicted and the observed effect in each group. Ties can leave fewer groups."""
    share = sums.mean(sums["group"])[:, 0]
    group, effect, predicted = (
        sums[name][share > 0] for name in ("group", "group effect", "group predicted")
    )
    table = interval_table(sums.ratio(effect, group), alpha).drop(columns="p_value")
    table.insert(0, "predicted", sums.ratio(predicted, group).value)
    table.insert(0, "share", share[share > 0])
    return table.sort_values("predicted", ignore_index=True)


def calibration_r2(table: pd.DataFrame) -> float:
    """Dwivedi et al.'s score: 1 is perfect, and 0 is no better than one effect for all."""
    share, observed = table["share"], table["estimate"]
    if len(table) < 2:
        return np.nan
    missed = share @ (observed - table["predicted"]).abs()
    return float(1 - missed / (share @ (observed - share @ observed).abs()))


def uplift(sums: Sums, alpha: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The TOC and Qini curves, and their areas with a one-sided test that they are above zero."""
    share, step = sums.mean(sums["top"]), np.diff(QUANTILES, append=QUANTILES[-1])[None]
    curves, areas = [], []
    for name, scale in (("toc", 1 / share), ("qini", np.ones_like(share))):
        value, influence = _excess(sums, scale)
        points = interval_table(sums.estimate(value, influence), alpha).drop(columns="p_value")
        curves.append(points.assign(curve=name, share=share[:, 0]))
        area = sums.estimate(step @ value, step @ influence)
        areas.append(interval_table(area, alpha).assign(p_value=area.p_above(0), curve=name))
    return pd.concat(curves, ignore_index=True), pd.concat(areas).set_index("curve")


def _excess(sums: Sums, scale: Array) -> tuple[Array, Array]:
    """`scale` times the covariance of the benefit with being in the top, and its influence."""
    share, average = sums.mean(sums["top"]), sums.mean(sums["benefit"])
    product = sums["top benefit"] - average * sums["top"]
    product -= share * (sums["benefit"] - average * sums["one"])
    # If ties put everyone in the top, all that is left of the product is rounding.
    product *= scale * (share < 1 - 1e-12)
    value = sums.mean(product)
    return value, product - value * sums["one"]


def policies(sums: Sums, alpha: float) -> pd.DataFrame:
    """The mean outcome if a policy were followed."""
    table = interval_table(sums.ratio(sums["value"], sums["one"]), alpha).drop(columns="p_value")
    table.insert(0, "treated", sums.mean(sums["treats"])[:, 0])
    return table.set_axis(pd.Index(sums.policies, name="policy"))


def gains(sums: Sums, sign: int, alpha: float) -> pd.DataFrame:
    """By how much each of the model's policies is better than treating everyone, or no one."""
    pairs = [(policy, other) for policy in range(2, len(sums.policies)) for other in (0, 1)]
    differences = np.array(
        [sums["value"][policy] - sums["value"][other] for policy, other in pairs]
    )
    # Two policies that never disagree differ by exactly nothing.
    disagree = [
        sums.mean(sums["treats"][[policy]] - sums["treats"][[other]]).item()
        for policy, other in pairs
    ]
    differences *= sign * (np.abs(disagree) > 1e-12)[:, None]
    table = interval_table(sums.ratio(differences, sums["one"]), alpha)
    names = [(sums.policies[policy], sums.policies[other]) for policy, other in pairs]
    return table.set_axis(pd.MultiIndex.from_tuples(names, names=["policy", "against"]))
