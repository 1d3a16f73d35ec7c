"""The row filter: conditions such as `age >= 18` or `site in north, east`. Never run as code."""

import difflib
import operator
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hits_spark.checks.finding import finding
from hits_spark.core.aggregates.cohort import Totals
from hits_spark.core.arrays import Array
from hits_spark.errors import HITSError
from hits_spark.features.encoding_options import EncodingOptions
from hits_spark.features.problems import Problems
from hits_spark.tables.batch import Batch
from hits_spark.tables.labels import (
    LabelCounts,
    is_missing,
    is_plain_number,
    level_key,
    parse_number,
    value_key,
)
from hits_spark.tables.schema import Kind, Schema

_ORDERINGS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_SYNONYMS = {"=": "==", "<>": "!=", "\u2260": "!=", "\u2264": "<=", "\u2265": ">="}
_SYMBOL, _WORD = "<=|>=|==|!=|<>|[<>=\u2260\u2264\u2265]", "not in|in"
# Where a name may end, the likelier places first.
_RELATIONS = [
    re.compile(rf"(?<=`)\s*({_SYMBOL}|{_WORD})", re.IGNORECASE),
    re.compile(rf"(?<!\snot)\s({_SYMBOL}|{_WORD})(?=\s)", re.IGNORECASE),
    re.compile(rf"({_SYMBOL}|(?<=\s)(?:{_WORD})(?=[(\[]))", re.IGNORECASE),
]
_QUOTED = re.compile(
    "'[^']*'|\"[^\"]*\"|[\u2018\u2019][^\u2019]*\u2019|[\u201c\u201e][^\u201d]*\u201d"
)
_ITEM = re.compile(rf"\s*({_QUOTED.pattern}|[^,]*)\s*(?:,|$)")
_COMPOUND = re.compile(r"\s(and|or|&&?|\|\|?)\s.*[<>=]", re.IGNORECASE)
_COMPOUND_NAME = re.compile(r"[<>=].*\s(and|or|&&?|\|\|?)\s", re.IGNORECASE)
_INTEGER = re.compile(r"-?(0|[1-9][0-9]*)")
ADVICE = (
    "Give `where` a list of single conditions, all of which must hold, such as 'age >= 18' and "
    "'site in north, east'."
)


@dataclass(frozen=True)
class Condition:
    column: str
    relation: str
    value: str

    @classmethod
    def parse(cls, text: str, schema: Schema | None = None) -> "Condition":
        """A name may hold `in` or `>`, so a table's names decide where the relation stands."""
        readings = list(cls._readings(text.strip()))
        sound = [reading for reading in readings if reading._is_sound]
        known = [each for each in sound if schema is not None and each.column in schema]
        if sound and schema is not None and not known:
            try:
                schema.position(sound[0].column)
            except HITSError as error:
                raise HITSError(f"In the condition {text!r}: {error} {ADVICE}") from None
        if sound:
            return (known or sound)[0]
        if readings and readings[0].is_numeric and not _COMPOUND.search(readings[0].value):
            raise HITSError(f"The condition {text!r} must compare with a number. {ADVICE}")
        raise HITSError(f"Cannot read the condition {text!r}. {ADVICE}")

    @classmethod
    def _readings(cls, text: str) -> Iterator["Condition"]:
        for match in (match for pattern in _RELATIONS for match in pattern.finditer(text)):
            column, value = text[: match.start()].strip(), text[match.end() :].strip()
            if len(column) > 1 and column[0] == column[-1] == "`":
                column = column[1:-1]
            elif _COMPOUND_NAME.search(column):
                continue
            if value:
                yield cls(column, _SYNONYMS.get(match[1], match[1].lower()), value)

    def __str__(self) -> str:
        return f"`{self.column}` {self.relation} {self.value}"

    @property
    def is_numeric(self) -> bool:
        return self.relation in _ORDERINGS

    @property
    def excludes(self) -> bool:
        return self.relation in ("!=", "not in")

    @cached_property
    def values(self) -> list[str]:
        """As they are written, with any quotes."""
        if "in" not in self.relation:
            return [self.value]
        listed = self.value
        if listed[0] + listed[-1] in ("()", "[]", "{}"):
            listed = listed[1:-1]
        return [item.strip() for item in _ITEM.findall(listed) if item.strip()]

    def __call__(self, batch: Batch, rules: EncodingOptions) -> tuple[Array, Array]:
        """Which rows meet it, and their values: NaN if missing, infinite if unreadable."""
        if self.is_numeric:
            values, bound = self._numbers(batch, rules), parse_number(self.value)
            return np.isfinite(values) & _ORDERINGS[self.relation](values, bound), values
        labels = batch.labels(self.column)
        missing, listed = rules.missing(self.column, labels), np.zeros(len(batch), bool)
        for rows in self.matches(batch, rules).values():
            listed |= rows
        return ~missing & (listed != self.excludes), np.where(missing, np.nan, 0)

    def matches(self, batch: Batch, rules: EncodingOptions) -> dict[str, Array]:
        """The rows that hold each of the values."""
        labels, typed = batch.labels(self.column), self.column in batch.selection.numeric_labels
        keys = {
            key: np.array(list(map(key, labels.distinct)), object) for key in (level_key, value_key)
        }

        def holding(value: str) -> Array:
            # In text, 250.1 and 250.10 are two codes; but 7 may be written 007 or 7.0.
            counted = _INTEGER.fullmatch(value) and self.column not in rules.categorical
            key = value_key if typed or counted else level_key
            return np.asarray(keys[key] == key(unquoted(value)), bool)[labels.codes]

        return {value: holding(value) for value in self.values}

    def _numbers(self, batch: Batch, rules: EncodingOptions) -> Array:
        if self.column not in batch.selection.number_positions:
            return rules.numbers(batch, self.column)
        values, bound = batch.numbers([self.column])[:, 0], parse_number(self.value)
        if abs(bound) < 2**23 and (single := float(np.float32(bound))) % 1:
            values = np.where(values == single, bound, values)  # 0.1, in single precision
        return np.where(np.isin(values, rules.missing_numbers(self.column)), np.nan, values)

    @property
    def _is_sound(self) -> bool:
        if self.is_numeric:
            return is_plain_number(self.value) and np.isfinite(parse_number(self.value))
        return not _COMPOUND.search(_QUOTED.sub("", self.value))


def unquoted(value: str) -> str:
    return value[1:-1].strip() if _QUOTED.fullmatch(value) else value


_SYNTAX = re.compile(r"\s(and|or|in|not)\s|[&|,*%]|[<>=!]=?\s", re.IGNORECASE)
_SPELT_LIKE_A_CODE = re.compile(r"0\d+(\.\d+)?|\d{3}\.\d?0")
_LARGEST_EXACT = 2**53


def tally(conditions: Sequence[Condition], batch: Batch, rules: EncodingOptions) -> Totals:
    """Runs on an executor."""
    totals: Totals = {"met": Counter({c: int(c(batch, rules)[0].sum()) for c in conditions})}
    for condition in (each for each in conditions if not each.is_numeric):
        labels = batch.labels(condition.column)
        totals["filtered", condition.column] = labels.counts(~labels.map(is_missing, bool))
        for value, rows in condition.matches(batch, rules).items():
            totals["matched", (condition, value)] = labels.counts(rows)
    return totals


def check_filter(
    conditions: Sequence[Condition], totals: Totals, schema: Schema, problems: Problems
) -> None:
    for condition in conditions:
        said, before = f"The condition {str(condition)!r}", len(problems.errors)
        if not condition.is_numeric:
            _check_values(condition, totals, schema.kind(condition.column), problems, said)
        elif abs(float(level_key(condition.value))) >= _LARGEST_EXACT:
            problems.errors.append(f"{said} has too many digits to compare exactly. Use == or in.")
        if not totals["met"][condition] and len(problems.errors) == before:
            problems.errors.append(
                f"{said} holds for no row. Check `where`, and the unit of {condition.column!r}. "
                "A missing or unreadable value meets no condition."
            )


def _check_values(
    condition: Condition, totals: Totals, kind: Kind, problems: Problems, said: str
) -> None:
    column, held = condition.column, totals["filtered", condition.column]
    named = {"condition": str(condition), "column": column}
    for written in condition.values:
        value, spellings = unquoted(written), totals["matched", (condition, written)].counts
        absent = f"{said} names {value!r}, which no row of {column!r} is."
        if is_missing(value):
            continue  # `!= NA` keeps the rows that have a value, and `== NA` holds for none
        if len(set(map(level_key, spellings))) > 1:
            problems.errors.append(
                f"{said} fits {len(spellings)} spellings of {value} in {column!r}. Put the ones "
                "that you mean in quotes."
            )
        elif not spellings and _is_mistake(condition, value, held, kind):
            problems.errors.append(f"{absent} It holds {held.describe()}. {ADVICE}")
        elif not spellings and totals["met"][condition]:
            problems.warnings.append(finding("absent-filter-value", **named, value=value))
        elif kind is Kind.NUMBER and _SPELT_LIKE_A_CODE.fullmatch(value):
            problems.warnings.append(finding("filter-code-as-number", **named, value=value))


def _is_mistake(condition: Condition, value: str, held: LabelCounts, kind: Kind) -> bool:
    """A list may name a label that this table happens to lack, and `!=` a number."""
    if kind is Kind.NUMBER:
        return not is_plain_number(value)
    if condition.relation != "in" or _SYNTAX.search(value):
        return True
    labels = list(map(level_key, held.counts or ()))
    return bool(difflib.get_close_matches(level_key(value), labels, 1, cutoff=0.8))
