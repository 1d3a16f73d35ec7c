"""Count what scoring found in a table, and how far its patients are from the fitted ones."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hits_spark.api.model import HITSModel
from hits_spark.checks.thresholds import SMALLEST_SHOWN
from hits_spark.core.aggregates.cohort import Totals, section
from hits_spark.engines import as_table
from hits_spark.options.docstrings import documented
from hits_spark.tables.batch import Batch
from hits_spark.tables.passes import Passes


@dataclass(frozen=True)
class ScoreSummary:
    model: HITSModel
    statuses: dict[str, int]
    recommendations: dict[str, int]
    discoveries: int | None  # None if the table has no such column
    imputed: dict[str, int]  # cells, by column
    unreadable: dict[str, int]
    drift: dict[str, float]  # of each design column's mean, in the fit's standard deviations
    choices: dict[str, int] = field(default_factory=dict)

    @property
    def rows(self) -> int:
        return sum(self.statuses.values())


@documented(patients="the table that was scored, if `scores` lacks the features")
def summarise_scores(
    model: HITSModel, scores: Any, prefix: str = "ite", *, patients: Any = None
) -> ScoreSummary:
    """Count the statuses and the advice, and measure how far the patients have drifted."""
    table, encoding = as_table(scores), model.encoding
    status, advice, discovery, choice = (
        f"{prefix}_{end}" for end in ("status", "recommendation", "discovery", "choice")
    )
    counted = [status, *(name for name in (advice, discovery, choice) if name in table.schema)]

    def count(batch: Batch) -> Totals:
        return {name: Counter(batch.labels(name).map(str, object).tolist()) for name in counted}

    def measure(batch: Batch) -> Totals:
        encoded = encoding.encode(batch)
        valid = ~encoded.invalid
        sums = encoded.design.T @ valid.astype(float)
        return {"valid": int(valid.sum()), "sums": sums, "problems": encoded.problems}

    if patients is None:
        inputs = [encoding.inputs, {"labels": counted}]
        totals = Passes(table).run("Counting the scores", inputs, lambda b: count(b) | measure(b))
    else:
        totals = Passes(table).run("Counting the scores", [{"labels": counted}], count)
        totals |= Passes(as_table(patients)).run("Measuring the drift", [encoding.inputs], measure)

    def counts(name: str) -> dict[str, int]:
        return {label: n for label, n in totals.get(name, Counter()).most_common() if label}

    problems = totals.get("problems", {})
    return ScoreSummary(
        model,
        statuses=counts(status),
        recommendations=counts(advice),
        discoveries=counts(discovery).get("true", 0) if discovery in counted else None,
        imputed=section(problems, "missing"),
        unreadable=section(problems, "unreadable"),
        drift=_drift(model, totals),
        choices=counts(choice),
    )


def _drift(model: HITSModel, totals: Totals) -> dict[str, float]:
    # The means of a handful of patients are as good as their values.
    if totals.get("valid", 0) < SMALLEST_SHOWN:
        return {}
    columns, names = model.fitted.columns, model.encoding.names
    gap = totals["sums"] / totals["valid"] - columns.mean
    return {names[c]: float(gap[c] / columns.scale[c]) for c in np.flatnonzero(columns.scale)}
