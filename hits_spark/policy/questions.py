"""What a rule asks about a patient, in the table's own names and units."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hits_spark.core.arrays import Array, dense
from hits_spark.core.estimators.intervals import Estimate
from hits_spark.features.encoding import Category, Numbers
from hits_spark.features.encoding_options import EncodingOptions
from hits_spark.tables.batch import Batch


@dataclass(frozen=True, eq=False)
class AtMost:
    """Is a number at most `threshold`? With none, the question is only whether it is missing."""

    feature: Numbers  # of one key, followed by its indicator of a missing value
    threshold: float | None
    if_missing: bool
    kind: str  # of the column in the table that the rule was learned on
    binary: bool  # whether only a zero answered yes, and the other values were 1 or counts

    def __call__(self, batch: Batch, rules: EncodingOptions) -> tuple[Array, Array]:
        """Each row's answer, and which rows cannot be read."""
        encoded = self.feature.encode(batch, rules)
        value, missing = dense(encoded.design).T
        below = value <= (-np.inf if self.threshold is None else self.threshold)
        return np.where(missing, self.if_missing, below), encoded.invalid

    def words(self, rules: EncodingOptions) -> str:
        (name,), is_code = self.feature.labels, self.feature.layout == "codes"
        if self.threshold is None:
            return f"{name} is missing"
        if is_code and self.binary:
            return f"there is no {name}"
        unit = rules.units.get(self.feature.sources[0], "")
        test = "is 0" if self.binary else f"is at most {self.threshold:,} {unit}".strip()
        if is_code:  # which counts as zero where a patient lacks it
            return f"{name} {test}{', or is absent' * (self.threshold > 0)}"
        return f"{name} {test}{', or is missing' * self.if_missing}"


@dataclass(frozen=True, eq=False)
class OneOf:
    """Is a label one of `levels`? For one that the rule has never met, the answer is no."""

    feature: Category  # with no rare levels, and with a place for a missing value
    levels: Sequence[str]
    if_missing: bool
    kind: str

    def __call__(self, batch: Batch, rules: EncodingOptions) -> tuple[Array, Array]:
        encoded = self.feature.encode(batch, rules)
        answers = [*(level in self.levels for level in self.feature.levels), self.if_missing]
        return (encoded.design @ np.array(answers, float) > 0) & ~encoded.unseen, encoded.invalid

    def words(self, rules: EncodingOptions) -> str:
        labels = [*self.levels, *["missing"] * self.if_missing]
        return f"{self.feature.column} is {' or '.join(labels)}"


Question = AtMost | OneOf


@dataclass(frozen=True, eq=False)
class Leaf:
    arm: str
    share: float  # of the patients that the rule was learned on
    runner_up: str  # the arm that came second there
    lead: Estimate | None  # over that arm, among the held-out patients, if they were enough


@dataclass(frozen=True, eq=False)
class Fork:
    question: Question
    yes: "Fork | Leaf"
    no: "Fork | Leaf"


def questions_in(tree: Fork | Leaf) -> list[Question]:
    if isinstance(tree, Leaf):
        return []
    return [tree.question, *questions_in(tree.yes), *questions_in(tree.no)]
