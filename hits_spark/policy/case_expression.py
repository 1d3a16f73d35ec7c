"""A rule as a CASE expression of Spark SQL. It reads a cell as the rule itself does."""

import math
import textwrap

import numpy as np

from hits_spark.features.encoding_options import EncodingOptions
from hits_spark.policy.questions import AtMost, Fork, Leaf, OneOf
from hits_spark.tables.labels import (
    MISSING,
    is_plain_number,
    level_key,
    number_sql,
    plain_number_sql,
    tidy_sql,
)
from hits_spark.tables.quoting import column_sql, literal, literals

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
