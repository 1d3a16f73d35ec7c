"""What an evaluation found."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hits_spark.api.model import HITSModel
from hits_spark.checks.finding import Finding, spelt
from hits_spark.core.outcomes.outcome import NO_ADVICE
from hits_spark.display.numbers import gain_or_loss, interval, p_value
from hits_spark.evaluation.metrics import POOLED, RECOMMENDED, RULE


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
