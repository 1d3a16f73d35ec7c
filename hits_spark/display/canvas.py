"""The look that all plots share. Nothing here touches pyplot."""

import base64
import io
import textwrap
import warnings
from collections.abc import Iterable

import pandas as pd
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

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
