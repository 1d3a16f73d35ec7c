"""The report's plots. Each takes the result of `examine` and returns a matplotlib figure."""

from typing import Any, TypeVar

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hits_spark.diagnostics.balance import IMBALANCED
from hits_spark.display import canvas
from hits_spark.display.canvas import BLUE, GREY, HALF, INK, ORANGE, WIDE
from hits_spark.display.disclosure import Counts
from hits_spark.display.text import interval, level
from hits_spark.errors import HITSError
from hits_spark.options.docstrings import documented
from hits_spark.report.examination import Findings

Part = TypeVar("Part")
_POOLED = "draw the pooled effects, and not `ite`"


@documented()
def plot_subgroups(findings: Findings) -> Figure:
    """A forest plot: the average effect in everyone, and in each subgroup."""
    model, counts = findings.model, findings.counts
    table = model.average_effect(target=findings.target, alpha=findings.alpha)
    labels = ["Everyone"]
    if findings.subgroups is not None and len(groups := findings.subgroups.table):
        table = pd.concat([table, groups], ignore_index=True)
        labels += list(groups["column"] + " = " + groups["group"])
    figure, axes = canvas.new_rows(labels, findings.overview.estimand)
    supported = table["status"] != "unsupported"
    canvas.draw_intervals(axes, table, [INK, *np.where(supported, BLUE, GREY)[1:]])
    axes.axvline(table["estimate"][0], color=INK, linewidth=0.8, linestyle=":")
    notes = [f"{interval(row)},  n = {counts(row.patients)}" for _, row in table.iterrows()]
    beside = axes.secondary_yaxis("right")
    beside.set_yticks(range(len(notes)), notes)
    beside.tick_params(length=0, pad=10, labelsize=9, labelcolor=INK)
    beside.spines["right"].set_visible(False)
    return figure


@documented(pooled=_POOLED)
def plot_distribution(findings: Findings, *, pooled: bool = False) -> Figure:
    """A histogram of the individual estimates."""
    bars = _required(
        _required(findings.pooled if pooled else findings.effects, "scores").histogram, "scores"
    )
    figure, axes = canvas.new_axes(HALF, 3.3, findings.overview.estimand, "Density of patients")
    _draw_bars(axes, bars, findings.counts, BLUE)
    axes.set_yticks([])
    if findings.model.arms[1:]:
        axes.axvline(0, color=INK, linewidth=1)
    return figure


@documented(pooled=_POOLED)
def plot_intervals(findings: Findings, *, pooled: bool = False) -> Figure:
    """The mean estimate and the mean limits of its interval, from the lowest to the highest."""
    table = _required(
        _required(findings.pooled if pooled else findings.effects, "scores").intervals, "scores"
    )
    figure, axes = canvas.new_axes(HALF, 3.3, "Percentile of patients", findings.overview.estimand)
    colours = np.where((table["lower"] > 0) | (table["upper"] < 0), BLUE, GREY).tolist()
    axes.vlines(table["percentile"], table["lower"], table["upper"], colours, linewidth=1.6)
    axes.scatter(table["percentile"], table["estimate"], 16, colours, zorder=3)
    axes.set_xlim(0, 100)
    if findings.model.arms[1:]:
        axes.axhline(0, color=INK, linewidth=1)
    return figure


@documented(top="how many features to draw")
def plot_coefficients(findings: Findings, top: int = 12) -> Figure:
    """The coefficients with the strongest evidence, for a standard deviation or an indicator."""
    table = _required(findings.drivers, "features").head(top)
    scaled = table[["estimate", "lower", "upper"]].mul(table["step"], axis=0)
    family = findings.model.fitted.family
    scale = family.link_effect if findings.model.arms[1:] else family.link_name
    label = f"Change in the {scale}, with its {level(findings.alpha)} interval"
    figure, axes = canvas.new_rows(table["feature"], label)
    clear = table["p_adjusted"] < findings.alpha
    canvas.draw_intervals(axes, scaled, np.where(clear, BLUE, GREY).tolist())
    return figure


@documented(top="how many features to draw")
def plot_balance(findings: Findings, top: int = 20) -> Figure:
    """The largest standardised differences between the arms."""
    table = _required(findings.balance, "cohort")
    table = _required(table[~table["rare"]], "features").head(top)
    model, gap = findings.model, table["difference"]
    label = f"Standardised difference, {model.treated} minus {model.control}"
    figure, axes = canvas.new_rows(table["feature"], label)
    colours = np.where(gap.abs() > IMBALANCED, ORANGE, BLUE).tolist()
    axes.hlines(range(len(gap)), 0, gap, colours, linewidth=1, alpha=0.5)
    axes.scatter(gap, range(len(gap)), 32, colours, zorder=3)
    for limit in (-IMBALANCED, IMBALANCED):
        axes.axvline(limit, color=INK, linewidth=0.8, linestyle="--")
    return figure


@documented()
def plot_overlap(findings: Findings) -> Figure:
    """The propensity in the treated, above the line, and in the control, below it."""
    model = findings.model
    overlap = _required(_required(findings.checks, "cohort").overlap, "cohort")
    label = f"Estimated chance of {findings.overview.arm_label(model.treated)}"
    figure, axes = canvas.new_axes(WIDE, 3.0, label, "Density of patients")
    sides = zip(overlap.histograms, (BLUE, ORANGE), (1, -1), strict=True)
    drawn = [_draw_bars(axes, bars, findings.counts, colour, sign) for bars, colour, sign in sides]
    axes.set(xlim=(0, 1), yticks=[])
    names = [
        canvas.wrapped(findings.overview.arm_label(arm), 40)
        for arm in (model.treated, model.control)
    ]
    legend = figure.legend(
        drawn, ["treated", "control"], loc="outside upper center", ncols=2, frameon=False
    )
    # Set afterwards, since a legend leaves out a name that starts with an underscore.
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, parse_math=False, fontsize=9, color=INK)
    return figure


def plot_weighted_balance(findings: Findings, top: int = 20) -> Figure:
    """The features that differ most, before weighting or after it."""
    table = _required(_required(findings.checks, "cohort").weighting, "cohort").balance
    table = table[~table["rare"]]
    table = table.loc[table[["before", "after"]].abs().max(axis=1).nlargest(top).index]
    label, rows = "Treated minus control, in standard deviations", range(len(table))
    figure, axes = canvas.new_rows(table["feature"], label)
    axes.scatter(table["before"], rows, 32, "white", edgecolors=GREY, zorder=3, label="Before")
    axes.scatter(table["after"], rows, 32, BLUE, zorder=4, label="After weighting")
    for side in (-1, 1):
        axes.axvline(side * IMBALANCED, color=GREY, linewidth=1, linestyle="--")
    figure.legend(loc="outside upper right", ncols=2, frameon=False, fontsize=9)
    return figure


def plot_curves(findings: Findings) -> Figure:
    """The risk over time in the treated and the control."""
    model, name = findings.model, findings.overview.arm_label
    curves = _required(_required(findings.checks, "cohort").weighting, "cohort").curves
    figure, axes = canvas.new_axes(WIDE, 3.3, model.roles.outcome, "Risk of the event by then")
    lines = [
        axes.plot(curve["time"], curve["risk"], color=colour, linewidth=2)[0]
        for curve, colour in zip(curves, (BLUE, ORANGE), strict=True)
    ]
    labels = [canvas.wrapped(name(arm), 40) for arm in (model.treated, model.control)]
    for text in axes.legend(lines, labels, frameon=False, fontsize=9).get_texts():
        text.set_parse_math(False)
    axes.set(xlim=(0, model.roles.horizon), ylim=(0, None))
    return figure


def _draw_bars(axes: Axes, bars: pd.DataFrame, counts: Counts, colour: str, sign: int = 1) -> Any:
    # Exact heights would add up to a total that the page may have rounded.
    step = min(counts.step, counts.least)
    patients, width = (bars["patients"] / step).round(), bars["right"] - bars["left"]
    height = sign * patients / patients.sum() / width
    style = {"align": "edge", "color": colour, "edgecolor": "white", "linewidth": 0.5}
    return axes.bar(bars["left"], height, width, **style)  # type: ignore[arg-type]


def _required(part: Part | None, source: str) -> Part:
    if part is None or (isinstance(part, pd.DataFrame) and part.empty):
        raise HITSError(f"There is nothing to plot: `examine` had no {source}, or too few.")
    return part
