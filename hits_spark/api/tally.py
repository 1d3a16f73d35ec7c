"""Count what scoring found in a table, and how far its patients are from the fitted ones."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from hits_spark.api.engines import as_table
from hits_spark.api.model import HITSModel
from hits_spark.core.totals import Totals, section
from hits_spark.features.cells import Cells
from hits_spark.features.cohort import Passes
from hits_spark.features.labels import SMALLEST_SHOWN


@dataclass(frozen=True)
class ScoreSummary:
    model: HITSModel
    statuses: dict[str, int]
    recommendations: dict[str, int]
    discoveries: int | None  # None if the table has no such column
    imputed: dict[str, int]  # cells, by column
    unreadable: dict[str, int]
    drift: dict[str, float]  # of each design column's mean, in the fit's standard deviations

    @property
    def rows(self) -> int:
        return sum(self.statuses.values())


def summarise_scores(model: HITSModel, scores: Any, prefix: str = "ite") -> ScoreSummary:
    """On Spark, give it scores that have been written: it would otherwise compute them again."""
    table, encoding = as_table(scores), model.encoding
    status, advice, found = (f"{prefix}_{end}" for end in ("status", "recommendation", "discovery"))
    counted = [status, *(name for name in (advice, found) if name in table.schema)]

    def step(cells: Cells) -> Totals:
        encoded = encoding.encode(cells)
        totals: Totals = {
            name: Counter(cells.labels(name).map(str, object).tolist()) for name in counted
        }
        totals["valid"] = int((~encoded.invalid).sum())
        totals["sums"] = encoded.design.T @ (~encoded.invalid).astype(float)
        return totals | {"problems": encoded.problems}

    totals = Passes(table).run("Counting the scores", [encoding.inputs, {"labels": counted}], step)

    def counts(name: str) -> dict[str, int]:
        return {label: n for label, n in totals.get(name, Counter()).most_common() if label}

    problems = totals.get("problems", {})
    return ScoreSummary(
        model,
        statuses=counts(status),
        recommendations=counts(advice),
        discoveries=counts(found).get("true", 0) if found in counted else None,
        imputed=section(problems, "missing"),
        unreadable=section(problems, "unreadable"),
        drift=_drift(model, totals),
    )


def _drift(model: HITSModel, totals: Totals) -> dict[str, float]:
    # The means of a handful of patients are as good as their values.
    if totals.get("valid", 0) < SMALLEST_SHOWN:
        return {}
    columns, names = model.study.columns, model.encoding.names
    gap = totals["sums"] / totals["valid"] - columns.mean
    return {names[c]: float(gap[c] / columns.scale[c]) for c in np.flatnonzero(columns.scale)}
