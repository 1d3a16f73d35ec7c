"""Doubly robust scores: for each patient, a noisy but unbiased outcome under each arm."""

from dataclasses import dataclass

import numpy as np

from hits_spark.api.model import HITSModel
from hits_spark.core.arrays import Array
from hits_spark.core.nuisance.censoring import Censoring
from hits_spark.evaluation.assignment import Propensity
from hits_spark.features.reader import RowReader
from hits_spark.postestimation.score_options import ScoreOptions
from hits_spark.tables.batch import Batch

# Propensities are kept this far from 0 and 1, so that no patient counts for more than 100.
CLIP = 0.01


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


def doubly_robust(expected: Array, outcome: Array, received: Array, chance: Array) -> Array:
    """Unbiased for the outcome under an arm if either `expected` or its `chance` is right."""
    return expected + received * (outcome - expected) / chance


@dataclass(frozen=True, eq=False)
class Scorer:
    """Scores the usable patients of the two compared arms. Runs on an executor."""

    model: HITSModel
    options: ScoreOptions
    propensity: Propensity
    censoring: Censoring | None

    @property
    def inputs(self) -> list[dict[str, list[str]]]:
        return [self.model.encoding.inputs, self.model.roles.inputs(), self.propensity.inputs]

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
        )
