"""A learned rule: what it says, what it is worth, and how it is applied and saved."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hits_spark.api import storage
from hits_spark.api.storage import Tags
from hits_spark.checks.finding import Finding
from hits_spark.core.arrays import Array
from hits_spark.core.estimators.intervals import Estimate
from hits_spark.display.overview import Drawing, Node
from hits_spark.display.text import gain_or_loss, interval, level, plain, printable
from hits_spark.engines import Frame, as_table, like
from hits_spark.features.encoding import Encoding
from hits_spark.features.encoding_options import EncodingOptions
from hits_spark.options.docstrings import Public, documented
from hits_spark.policy.questions import AtMost, Fork, Leaf, OneOf, case_expression, questions_in
from hits_spark.tables.batch import Batch
from hits_spark.tables.schema import OneColumn


@dataclass(frozen=True, eq=False, repr=False)
class Rule(Public):
    """Made by `learn_rule` or `Rule.load`. Print it to read it.

    Attributes:
        value: the mean outcome under the rule, among held-out patients; None if there were none
        gains: by arm, its benefit among them over giving everyone that arm, net of `costs`
        costs: by arm, what it had to gain to be worth giving
        searched: the features that the search could ask about
        warnings: those that learning it gave
    """

    tree: Fork | Leaf
    reading: EncodingOptions  # how the table's cells are read
    outcome: str  # in words
    arm_names: Mapping[str, str]  # by label, as they are printed
    higher_is_better: bool
    costs: Mapping[str, float]
    depth: int
    searched: Sequence[str]
    learned_on: int
    held_out: int
    alpha: float
    value: Estimate | None
    gains: Mapping[str, Estimate]
    warnings: Sequence[Finding]
    timing: str = ""  # these two are as in `Outcome`
    assumption: str = ""

    @documented(
        {"rule": "the label of the arm to give; null if a value that it asks for is unreadable"},
        patients="a pandas or Spark DataFrame with the features that the rule asks about",
        name="of the new column",
    )
    def transform(self, patients: Frame, *, name: str = "rule") -> Frame:
        """`patients`, with the arm that the rule gives each. Lazy on Spark."""
        table = as_table(patients)
        column = OneColumn(name, "string", self.arms)
        return like(patients, table.with_columns(table.schema.select(**self.inputs), column))

    @documented()
    def sql(self) -> str:
        """The rule as a CASE expression of Spark SQL, which gives what `transform` does."""
        return case_expression(self.tree, self.reading)

    @documented()
    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a folder of JSON and arrays, all at once or not at all."""
        storage.save(self, path, TAGS, overwrite=overwrite)

    @classmethod
    @documented()
    def load(cls, path: str | os.PathLike[str]) -> "Rule":
        """Open a saved rule. It needs no model."""
        return storage.load(cls, path, TAGS)

    @documented()
    def metrics(self) -> dict[str, float]:
        """Flat, for MLflow."""
        counts = {"learned_on": self.learned_on, "held_out": self.held_out}
        flat: dict[str, float] = counts | {"splits": len(questions_in(self.tree))}
        estimates = {f"gain/over {arm}": gain for arm, gain in self.gains.items()}
        for name, estimate in (({"value": self.value} if self.value else {}) | estimates).items():
            flat |= {f"{name}_{k}".removesuffix("_estimate"): x for k, x in vars(estimate).items()}
        return flat

    @documented()
    def drawing(self) -> Drawing:
        """The rule in plain values, for a page or a terminal."""
        return Drawing(self._node(self.tree), list(self._sentences()))

    @property
    def inputs(self) -> dict[str, list[str]]:
        """The table's columns, as the arguments of `Schema.select`."""
        return Encoding(self.reading, [each.feature for each in questions_in(self.tree)]).inputs

    def arms(self, batch: Batch) -> Array:
        """The kernel behind `transform`. Runs on an executor."""

        def descend(tree: Fork | Leaf) -> Array:
            if isinstance(tree, Leaf):
                return np.full(len(batch), tree.arm, object)
            yes, unreadable = tree.question(batch, self.reading)
            arms = np.where(yes, descend(tree.yes), descend(tree.no))
            arms[unreadable] = None
            return arms

        return descend(self.tree)

    def __repr__(self) -> str:
        return "\n".join(printable(plain(line)) for line in self.drawing().lines())

    def _node(self, tree: Fork | Leaf) -> Node:
        if isinstance(tree, Fork):
            sides = self._node(tree.yes), self._node(tree.no)
            return Node(tree.question.words(self.reading), sides=sides)
        share = "under 1%" if tree.share < 0.01 else f"{tree.share:.0%}"
        arm, other = self.arm_names[tree.arm], self.arm_names[tree.runner_up]
        lead = f"; held-out lead over {other}: {interval(tree.lead)}" if tree.lead else ""
        return Node(arm, f"{share} of patients{lead}")

    def _sentences(self) -> Iterator[str]:
        names = self.arm_names
        if isinstance(self.tree, Leaf):
            yield f"No split clearly beats giving everyone {names[self.tree.arm]}."
        better = "higher" if self.higher_is_better else "lower"
        costs = ", ".join(f"{cost:g} for {names[arm]}" for arm, cost in self.costs.items() if cost)
        net = f", net of a cost of {costs}" if costs else ""
        yield f"A gain or a lead is in {self.outcome}, where {better} is better{self.timing}{net}."
        if self.assumption:
            yield self.assumption
        if not self.gains:
            yield f"It was learned on {self.learned_on:,} patients, and has not been valued."
            return
        yield (
            f"It was learned on {self.learned_on:,} patients, and valued on {self.held_out:,} "
            f"others, with {level(self.alpha)} intervals."
        )
        for arm, gain in self.gains.items():
            if gain.se:
                yield f"It {gain_or_loss(gain, f'giving everyone {names[arm]}')}."


TAGS: Tags = {
    "AtMost": AtMost,
    "Estimate": Estimate,
    "Fork": Fork,
    "Leaf": Leaf,
    "OneOf": OneOf,
    "Rule": Rule,
}
