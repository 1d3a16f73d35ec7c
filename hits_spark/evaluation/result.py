"""What an evaluation found: its tables, its plots and its page."""

import json
import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from hits_spark.api.model import HITSModel
from hits_spark.checks.finding import Finding, spelt
from hits_spark.core.outcomes.outcome import NO_ADVICE
from hits_spark.display.canvas import BLUE, GREY, HALF, INK, new_axes
from hits_spark.display.disclosure import Counts
from hits_spark.display.pages import render
from hits_spark.display.text import gain_or_loss, interval, p_value
from hits_spark.errors import require_choice
from hits_spark.evaluation.metrics import POOLED, QUANTILES, RECOMMENDED, RULE
from hits_spark.files.atomic import write_text
from hits_spark.options.calls import MinCount
from hits_spark.options.docstrings import documented


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """docs/reference/evaluation.md describes the tables. Each has estimate, se, lower and upper."""

    model: HITSModel  # under cross-fitting, the last one fitted
    folds: int | None
    alpha: float
    patients: int
    average: pd.DataFrame  # the doubly robust average effect
    calibration: pd.DataFrame
    calibration_r2: float
    curves: pd.DataFrame
    areas: pd.DataFrame
    policies: pd.DataFrame
    gains: pd.DataFrame
    warnings: list[Finding]

    def metrics(self) -> dict[str, float]:
        """Flat, for MLflow. Whatever is undefined is left out."""
        rows: dict[str, Any] = {
            "average_effect": self.average.iloc[0],
            **{f"{name}_area": row for name, row in self.areas.iterrows()},
            **{f"value/{name}": row for name, row in self.policies.iterrows()},
            **{f"gain/{a}/over {b}": self.gains.loc[a, b] for a, b in self.gains.index},
        }
        flat = {"patients": self.patients, "calibration_r2": self.calibration_r2}
        for name, row in rows.items():
            flat |= {f"{name}_{end}".removesuffix("_estimate"): x for end, x in row.items()}
        return {name.replace(" ", "_"): float(x) for name, x in flat.items() if np.isfinite(x)}

    def to_json(self) -> str:
        """The metrics, the calibration, the curves and the warnings."""
        tables = {"calibration": self.calibration, "curves": self.curves}
        records = {name: table.to_dict("records") for name, table in tables.items()}
        whole = {"metrics": self.metrics(), **records, "warnings": self.warnings}
        return json.dumps(whole, indent=1)

    def sentences(self) -> list[str]:
        """What it found, in words."""
        area: Any = self.areas.loc["toc"]
        outcome = self.model.outcome
        who = "who benefit more" if outcome.sign else "whose effect is higher"
        if area.se == 0:
            ranking = "The model predicts one effect for everyone, so it ranks no one."
        else:
            evidence = "evidence" if area.p_value < self.alpha else "no clear evidence"
            ranking = (
                f"There is {evidence} that the model finds the patients {who}: the "
                f"area under the TOC curve is {interval(area)}, {p_value(area.p_value, 'p')}."
            )
        if outcome.sign is None:
            return [ranking, spelt(NO_ADVICE)]
        subjects = {
            POOLED: "Following the pooled choice",
            RULE: "Following the rule",
            RECOMMENDED: "Following its recommendations",
        }
        valued = [policy for policy in subjects if policy in self.policies.index]
        aim = f"The aim is {outcome.aim}. {outcome.assumption}".strip()
        return [ranking, *(self._worth(policy, subjects[policy]) for policy in valued), aim]

    def _worth(self, policy: str, subject: str) -> str:
        everyone, no_one = self.gains.loc[policy].itertuples()
        return (
            f"{subject} {gain_or_loss(everyone, 'treating everyone')}; it "
            f"{gain_or_loss(no_one, 'treating no one')}."
        )

    def __repr__(self) -> str:
        return "\n".join([f"Evaluated on {self.patients:,} patients.", *self.sentences()])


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
