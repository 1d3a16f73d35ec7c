"""The look that all plots share, and the plot of negative controls. Nothing touches pyplot."""

import base64
import io
import textwrap
import warnings
from collections.abc import Iterable

import numpy as np
import pandas as pd
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, NullFormatter
from scipy.special import ndtri

BLUE, ORANGE, GREY, INK, RULE = "#1d6a96", "#d1752b", "#8a96a0", "#24313b", "#e3e8ec"
WIDE, HALF = 9.0, 4.6  # inches


def new_axes(width: float, height: float, xlabel: str, ylabel: str = "") -> tuple[Figure, Axes]:
    figure = Figure(figsize=(width, height), layout="constrained")
    axes = figure.add_subplot()
    axes.spines[["top", "right", "left"]].set_visible(False)
    axes.spines["bottom"].set_color(GREY)
    axes.tick_params(length=0, pad=5, labelsize=9, labelcolor=INK)
    axes.grid(color=RULE, linewidth=0.8)
    axes.set_axisbelow(True)
    style = {"fontsize": 9, "color": INK, "parse_math": False}
    axes.set_xlabel(wrapped(xlabel, 55), **style)  # type: ignore[arg-type]
    axes.set_ylabel(wrapped(ylabel, 36), **style)  # type: ignore[arg-type]
    return figure, axes


def new_rows(labels: Iterable[str], xlabel: str) -> tuple[Figure, Axes]:
    """With a row for each label from the top down, at heights 0, 1, ..."""
    texts = [wrapped(label, 44) for label in labels]
    pitch = 0.11 + 0.15 * max(text.count("\n") + 1 for text in texts)
    figure, axes = new_axes(WIDE, 0.9 + pitch * len(texts), xlabel)
    axes.set_yticks(range(len(texts)), texts, parse_math=False)
    axes.set_ylim(len(texts) - 0.4, -0.6)
    axes.grid(axis="y", visible=False)
    axes.axvline(0, color=GREY, linewidth=1)
    return figure, axes


def draw_intervals(axes: Axes, table: pd.DataFrame, colours: list[str]) -> None:
    rows = range(len(table))
    axes.hlines(rows, table["lower"], table["upper"], colours, linewidth=1.8)
    axes.scatter(table["estimate"], rows, 32, colours, zorder=3)


def wrapped(text: str, width: int) -> str:
    """On two lines at most. A longer name loses its middle, as names often differ at the end."""
    text = "".join(letter if letter.isprintable() else " " for letter in text)
    if len(text) > 2 * width:
        text = f"{text[: width - 1]}…{text[-width:]}"
    lines = textwrap.wrap(text, width)
    return "\n".join(lines if len(lines) <= 2 else [text[:width], text[width:]])


def data_uri(figure: Figure) -> str:
    """An SVG image whose text stays text, so that the browser finds a font for any script."""
    image = io.BytesIO()
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "hits"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(image, format="svg", metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"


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
