"""A rule as a CASE expression of Spark SQL. It reads a cell as the rule itself does."""

import math
import re
import textwrap
from collections.abc import Iterable

import numpy as np

from hits_spark.features.encoding_options import EncodingOptions
from hits_spark.policy.questions import AtMost, Fork, Leaf, OneOf
from hits_spark.tables.amounts import is_currency
from hits_spark.tables.labels import MISSING, is_plain_number, level_key

_NUMBER = r"([-+]?(?:(?:[1-9]\d{0,2}(?:,\d{3})+|\d+)(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?)"
_TRUTH = {"1": "true", "0": "false"}


def case_expression(tree: Fork | Leaf, rules: EncodingOptions) -> str:
    if isinstance(tree, Leaf):
        return f"CASE WHEN TRUE THEN {_text(tree.arm)} END"
    return _nested(tree, rules)


def _nested(tree: Fork | Leaf, rules: EncodingOptions) -> str:
    if isinstance(tree, Leaf):
        return _text(tree.arm)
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
    column, key = _name(source), feature.keys[0]
    value, blank, broken = f"CAST({column} AS DOUBLE)", [], []
    if feature.layout == "vector":
        value = f"CAST(get({column}, {key}) AS DOUBLE)"
        broken = [f"{column} IS NULL", f"size({column}) <> {feature.length}"]
    elif feature.layout == "codes":
        entries = f"map_filter({column}, (k, v) -> trim(CAST(k AS STRING)) = {_text(str(key))})"
        value = f"aggregate(map_values({entries}), 0D, (a, v) -> a + CAST(v AS DOUBLE))"
        broken = [f"{column} IS NULL"]
    elif question.kind in ("TEXT", "CATEGORY"):
        value = _amount(source, rules.units.get(source, ""))
        blank = [_is_blank(source, rules)]
        broken = [f"{value} IS NULL AND NOT {blank[0]}"]
    missing = blank or [f"{value} IS NULL", f"isnan({value})"]
    if codes := rules.missing_numbers(source):
        singles = np.array(codes, np.float32).tolist()
        missing.append(f"{value} IN ({', '.join(map(repr, sorted({*codes, *singles})))})")
    below = [] if question.threshold is None else [f"{value} <= {question.threshold!r}"]
    if question.if_missing:
        yes = " OR ".join([*below, *missing])
    else:
        yes = f"{below[0]} AND NOT ({missing[-1]})" if codes else below[0]
    return yes, " OR ".join([*broken, f"abs({value}) = double('inf')"])


def _one_of(question: OneOf, rules: EncodingOptions) -> str:
    source, keys = question.feature.column, [level_key(level) for level in question.levels]
    every = [level_key(level) for level in question.feature.levels]
    spellings = [*keys, *map(str.lower, question.levels), *filter(None, map(_TRUTH.get, keys))]
    tests = [f"{_folded(source)} IN ({_texts(spellings)})"] if keys else []
    # As text, 250.1 and 250.10 are two codes, but 2 and 2.0 are one number.
    numbers = [float(key) for key in every if is_plain_number(key)]
    whole = all(x.is_integer() and abs(x) < 2**53 for x in numbers)
    if len(set(numbers)) == len(numbers) and (whole or question.kind == "NUMBER"):
        asked = [float(key) for key in keys if is_plain_number(key)]
        if asked := [x for x in asked if math.isfinite(x) and abs(x) < 2**53]:
            tests.append(f"{_amount(source, None)} IN ({', '.join(map(repr, asked))})")
    if question.if_missing:
        tests.append(_is_blank(source, rules, every))
        if codes := rules.missing_numbers(source):
            tests.append(f"{_amount(source, None)} IN ({', '.join(map(repr, codes))})")
    return " OR ".join(tests)


def _amount(source: str, unit: str | None) -> str:
    """Text as a number, with or without its `unit`. None allows no currency sign either."""
    sign = "[$\u00a3\u00a5\u20ac]? ?" if unit == "" else ""
    if unit and is_currency(unit):
        sign = f"(?:{re.escape(unit.lower())})? ?"
    ending = f" ?(?:{re.escape(unit.lower())})?" if unit else ""
    text = f"replace(replace({_folded(source)}, 'true', '1'), 'false', '0')"
    digits = f"regexp_extract({text}, {_text(f'^{sign}{_NUMBER}{ending}$')}, 1)"
    return f"try_cast(replace({digits}, ',', '') AS DOUBLE)"


def _is_blank(source: str, rules: EncodingOptions, levels: Iterable[str] = ()) -> str:
    marks = {mark for mark in MISSING if mark == mark.lower()} - {*levels}
    marks |= set(map(level_key, rules.missing_values.get(source, ())))
    return f"coalesce({_folded(source)}, '') IN ({_texts(marks)})"


def _folded(source: str) -> str:
    return f"lower(trim(regexp_replace(CAST({_name(source)} AS STRING), '(?U)\\\\s+', ' ')))"


def _name(column: str) -> str:
    return f"`{column.replace('`', '``')}`"


def _texts(labels: Iterable[str]) -> str:
    return ", ".join(map(_text, sorted(set(labels))))


def _text(label: str) -> str:
    """A literal. Spark would also replace `${name}` within one, by a setting of that name."""
    special = r"['\\\x00-\x1f\x7f-\x9f\u2028\u2029]|(?<=\$)\{"
    escaped = re.sub(special, lambda m: "\\\\" if m[0] == "\\" else f"\\u{ord(m[0]):04x}", label)
    return f"'{escaped}'"
