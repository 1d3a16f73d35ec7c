"""An evaluation's plots, and its page."""

import os

from matplotlib.figure import Figure

from hits_spark.display.canvas import BLUE, GREY, HALF, INK, new_axes
from hits_spark.display.disclosure import Counts
from hits_spark.display.pages import render
from hits_spark.evaluation.metrics import QUANTILES
from hits_spark.evaluation.result import Evaluation
from hits_spark.files.atomic import write_text
from hits_spark.options.calls import MinCount
from hits_spark.options.docstrings import documented
from hits_spark.validation import require_choice

_AXES = {"toc": "Their benefit above the average", "qini": "Gain over treating as many at random"}
_UNDIRECTED = {"toc": "Their effect above the average", "qini": "Their excess, times their share"}


@documented(evaluation="a result of `evaluate`")
def plot_calibration(evaluation: Evaluation) -> Figure:
    """The observed effect against the predicted, in each group."""
    table = evaluation.calibration
    figure, axes = new_axes(HALF, 3.3, "Predicted effect", "Observed effect")
    axes.vlines(table["predicted"], table["lower"], table["upper"], BLUE, linewidth=1.8)
    axes.scatter(table["predicted"], table["estimate"], 32, BLUE, zorder=3)
    middle = table["predicted"].mean()
    axes.axline((middle, middle), slope=1, color=GREY, linewidth=1, linestyle="--")
    return figure


@documented(evaluation="a result of `evaluate`", curve="toc or qini")
def plot_uplift(evaluation: Evaluation, curve: str = "toc") -> Figure:
    """The "toc" or the "qini" curve, with its pointwise intervals."""
    require_choice("curve", curve, tuple(_AXES))
    table = evaluation.curves[evaluation.curves["curve"] == curve]
    labels = "Percent treated, by predicted benefit", _AXES[curve]
    if evaluation.model.outcome.sign is None:
        labels = "Percent with the highest predicted effect", _UNDIRECTED[curve]
    figure, axes = new_axes(HALF, 3.3, *labels)
    percent, lower, upper = 100 * table["share"], table["lower"], table["upper"]
    axes.fill_between(percent, lower, upper, color=BLUE, alpha=0.15, linewidth=0)
    axes.plot(percent, table["estimate"], color=BLUE, marker=".")
    axes.axhline(0, color=INK, linewidth=1)
    axes.set_xlim(0, 100)
    return figure


@documented(evaluation="a result of `evaluate`")
def write_evaluation(
    evaluation: Evaluation, path: str | os.PathLike[str], *, min_count: int = MinCount.min_count
) -> None:
    """One self-contained page. A plot whose points differ by too few patients is left out."""
    MinCount.require(min_count=min_count)
    patients, treated = evaluation.patients, evaluation.policies["treated"]
    counts = Counts(min_count)
    curves = patients * QUANTILES[0] >= min_count
    page = render(
        "evaluation.html",
        **vars(evaluation),
        counts=counts,
        overview=evaluation.model.overview(alpha=evaluation.alpha),
        sentences=evaluation.sentences(),
        treated={name: counts.percent(share, patients) for name, share in treated.dropna().items()},
        calibration_plot=plot_calibration(evaluation)
        if patients * evaluation.calibration["share"].min() >= min_count
        else None,
        curve_plots={name: plot_uplift(evaluation, name) for name in _AXES if curves},
    )
    write_text(path, page)
