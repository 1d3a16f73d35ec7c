"""The plot of negative controls."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, NullFormatter
from scipy.special import ndtri

from hits_spark.display.canvas import BLUE, GREY, ORANGE, WIDE, new_axes


def plot_controls(table: pd.DataFrame, bias: tuple[float, float] | None, alpha: float) -> Figure:
    """Each `risk_ratio` against its `se`. `bias` is the mean and spread of the log ratios' null."""
    figure, axes = new_axes(WIDE, 3.6, "Risk ratio", "Standard error of its log")
    errors, z = np.linspace(0, 1.15 * table["se"].max(), 100), -ndtri(alpha / 2)
    for side in (-z, z):
        axes.plot(np.exp(side * errors), errors, color=GREY, linestyle="--", linewidth=1)
    if bias is not None:
        mean, reach = bias[0], z * np.hypot(bias[1], errors)
        band = np.exp([mean - reach, mean + reach])
        axes.fill_betweenx(errors, *band, color=ORANGE, alpha=0.2, linewidth=0)
    axes.scatter(table["risk_ratio"], table["se"], 26, BLUE, zorder=3)
    axes.axvline(1, color=GREY, linewidth=1)
    axes.set_xscale("log")
    low, high = np.log10(axes.get_xlim())
    axes.set_xticks(np.unique([1, *(float(f"{x:.2g}") for x in np.logspace(low, high, 7)[1:-1])]))
    axes.xaxis.set_major_formatter(FormatStrFormatter("%g"))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.set_ylim(0, errors[-1])
    return figure
