"""What a rule asks about a patient: in words, of a batch, and in Spark SQL."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hits_spark.core.arrays import Array, dense
from hits_spark.core.estimators.intervals import Estimate
from hits_spark.features.encoding import Category, Numbers
from hits_spark.features.encoding_options import EncodingOptions
from hits_spark.tables.batch import Batch
from hits_spark.tables.labels import (
    MISSING,
    is_plain_number,
    level_key,
    number_sql,
    plain_number_sql,
    tidy_sql,
)
from hits_spark.tables.quoting import column_sql, literal, literals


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


_TRUTH = {"1": "true", "0": "false"}


def case_expression(tree: Fork | Leaf, rules: EncodingOptions) -> str:
    if isinstance(tree, Leaf):
        return f"CASE WHEN TRUE THEN {literal(tree.arm)} END"
    return _nested(tree, rules)


def _nested(tree: Fork | Leaf, rules: EncodingOptions) -> str:
    if isinstance(tree, Leaf):
        return literal(tree.arm)
    question = tree.question
    if isinstance(question, AtMost):
        yes, unreadable = _at_most(question, rules)
        lines = [f"WHEN {unreadable} THEN NULL"]
    else:
        yes, lines = _one_of(question, rules), []
    lines += [f"WHEN {yes} THEN {_nested(tree.yes, rules)}", f"ELSE {_nested(tree.no, rules)}"]
    return "\n".join(["CASE", *(textwrap.indent(line, "  ") for line in lines), "END"])


def _at_most(question: AtMost, rules: EncodingOptions) -> tuple[str, str]:
    """The conditions for a yes, and for a value that cannot be read."""
    feature, source = question.feature, question.feature.sources[0]
    column, key = column_sql(source), feature.keys[0]
    value, broken = f"CAST({column} AS DOUBLE)", []
    is_text = feature.layout == "columns" and question.kind in ("TEXT", "CATEGORY")
    if feature.layout == "vector":
        value = f"CAST(get({column}, {key}) AS DOUBLE)"
        broken = [f"{column} IS NULL", f"size({column}) <> {feature.length}"]
    elif feature.layout == "codes":
        entries = f"map_filter({column}, (k, v) -> trim(CAST(k AS STRING)) = {literal(str(key))})"
        value = f"aggregate(map_values({entries}), 0D, (a, v) -> a + CAST(v AS DOUBLE))"
        broken = [f"{column} IS NULL"]
    elif is_text:
        value = number_sql(column, rules.units.get(source, ""))
        if marks := rules.missing_values.get(source):
            is_marked = f"{_folded(column)} IN ({literals(map(level_key, marks))})"
            value = f"IF({is_marked}, NULL, {value})"
    # Text takes a long expression to read, so each condition gives it a name.
    x = "x" if is_text else value
    missing = [f"{x} IS NULL", f"isnan({x})"]
    if codes := rules.missing_numbers(source):
        singles = np.array(codes, np.float32).tolist()
        missing.append(f"{x} IN ({', '.join(map(repr, sorted({*codes, *singles})))})")
    below = [] if question.threshold is None else [f"{x} <= {question.threshold!r}"]
    if question.if_missing:
        yes = " OR ".join([*below, *missing])
    else:
        yes = f"{below[0]} AND NOT ({missing[-1]})" if codes else below[0]
    unreadable = " OR ".join([*broken, f"abs({x}) = double('inf')"])
    if is_text:
        yes, unreadable = (f"exists(array({value}), x -> {test})" for test in (yes, unreadable))
    return yes, unreadable


def _one_of(question: OneOf, rules: EncodingOptions) -> str:
    source, keys = question.feature.column, [level_key(level) for level in question.levels]
    column = column_sql(source)
    every = [level_key(level) for level in question.feature.levels]
    spellings = [*keys, *map(str.lower, question.levels), *filter(None, map(_TRUTH.get, keys))]
    tests = [f"{_folded(column)} IN ({literals(spellings)})"] if keys else []
    # As text, 250.1 and 250.10 are two codes, but 2 and 2.0 are one number.
    numbers = [float(key) for key in every if is_plain_number(key)]
    whole = all(x.is_integer() and abs(x) < 2**53 for x in numbers)
    if len(set(numbers)) == len(numbers) and (whole or question.kind == "NUMBER"):
        asked = [float(key) for key in keys if is_plain_number(key)]
        if asked := [x for x in asked if math.isfinite(x) and abs(x) < 2**53]:
            tests.append(f"{plain_number_sql(column)} IN ({', '.join(map(repr, asked))})")
    if question.if_missing:
        marks = {mark for mark in MISSING if mark == mark.lower()} - {*every}
        marks |= set(map(level_key, rules.missing_values.get(source, ())))
        tests.append(f"{_folded(column)} IN ({literals(marks)})")
        if codes := rules.missing_numbers(source):
            tests.append(f"{plain_number_sql(column)} IN ({', '.join(map(repr, codes))})")
    return " OR ".join(tests)


def _folded(column: str) -> str:
    return f"coalesce(lower({tidy_sql(column)}), '')"
