"""Doubly robust scores: for each patient, a noisy but unbiased outcome under each arm."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from hits_spark.api.model import HITSModel
from hits_spark.core.arrays import Array
from hits_spark.core.nuisance.censoring import Censoring
from hits_spark.core.nuisance.doubly_robust import CLIP, doubly_robust
from hits_spark.core.status import SUPPORTED
from hits_spark.errors import HITSError
from hits_spark.evaluation.assignment import Assignment
from hits_spark.features.reader import RowReader
from hits_spark.postestimation.score_options import ScoreOptions
from hits_spark.tables.batch import Batch

POOLED, RULE = "follow the pooled choice", "follow the rule"


@dataclass(frozen=True, eq=False)
class Scores:
    """A batch of held-out patients."""

    predicted: Array  # the model's effect
    recommended: Array  # true where it recommends the treated arm
    received: Array  # true where the patient had that arm
    outcome: Array
    treated: Array  # the score of the outcome under the treated arm
    control: Array
    weight: Array
    cluster: Array | None
    clipped: Array
    choices: Mapping[str, Array] = field(default_factory=dict)  # by further policy: who is treated


class Policy(Protocol):
    """What evaluation needs of a rule."""

    @property
    def inputs(self) -> dict[str, list[str]]: ...

    def arms(self, batch: Batch) -> Array: ...


@dataclass(frozen=True, eq=False)
class Scorer:
    """Scores the usable patients of the two compared arms. Runs on an executor."""

    model: HITSModel
    options: ScoreOptions
    propensity: Assignment
    censoring: Censoring | None
    rule: Policy | None = None

    @property
    def inputs(self) -> list[dict[str, list[str]]]:
        parts = [self.model.encoding, self.propensity, self.rule]
        return [self.model.roles.inputs(), *(part.inputs for part in parts if part is not None)]

    def __call__(self, batch: Batch) -> Scores | None:
        """None if the batch has no such patient."""
        model = self.model
        assignment = model.roles.assign(batch, model.encoding.rules)
        batch = batch.where(assignment.usable & np.isin(assignment.arm, model.compared))
        if len(batch):
            batch = batch.where(~model.encoding.encode(batch).invalid)
        if not len(batch):
            return None
        rows, _ = RowReader(model.roles, model.encoding)(batch)
        rows = rows if self.censoring is None else self.censoring(rows)
        columns, chance = model.scorer(self.options)(batch), self.propensity(batch)
        bounded = chance.clip(CLIP, 1 - CLIP)
        treated, control = (
            doubly_robust(
                model.fitted.family.mean(model.fitted.arms[arm].predictor(rows.design)),
                rows.outcome,
                rows.arm == arm,
                arm_chance,
            )
            for arm, arm_chance in zip(model.compared, (bounded, 1 - bounded), strict=True)
        )
        return Scores(
            predicted=columns["ite"],
            recommended=columns["ite_recommendation"] == model.treated,
            received=rows.arm == model.compared[0],
            outcome=rows.outcome,
            treated=treated,
            control=control,
            weight=rows.weight,
            cluster=rows.cluster,
            clipped=bounded != chance,
            choices=self._choices(batch, columns),
        )

    def _choices(self, batch: Batch, columns: Mapping[str, Array]) -> dict[str, Array]:
        model, choices = self.model, {}
        if self.options.pooled:
            # With more arms `ite_choice` can name a third, so the choice is within the pair.
            benefit = columns["ite_pooled"] * (1 if model.estimator.higher_is_better else -1)
            supported = np.isin(columns["ite_status"], SUPPORTED)
            choices[POOLED] = supported & (benefit > self.options.margin)
        if self.rule is not None:
            arms = self.rule.arms(batch)
            choices[RULE] = arms == model.treated
            if not (choices[RULE] | (arms == model.control)).all():
                raise HITSError(
                    f"Only the arms {model.treated!r} and {model.control!r} are evaluated, and the "
                    "rule gives some patients neither. Its own held-out value covers every arm."
                )
        return choices
