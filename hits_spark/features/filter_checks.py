"""Whether each condition of `where` names what the table holds."""

import difflib
import re
from collections import Counter
from collections.abc import Sequence

from hits_spark.core.aggregates.totals import Totals
from hits_spark.features.conditions import ADVICE, Condition, unquoted
from hits_spark.features.problems import Problems
from hits_spark.features.rules import Rules
from hits_spark.tables.batch import Batch
from hits_spark.tables.labels import LabelCounts, is_missing, is_plain_number, level_key
from hits_spark.tables.schema import Kind, Schema

_SYNTAX = re.compile(r"\s(and|or|in|not)\s|[&|,*%]|[<>=!]=?\s", re.IGNORECASE)
_SPELT_LIKE_A_CODE = re.compile(r"0\d+(\.\d+)?|\d{3}\.\d?0")
_LARGEST_EXACT = 2**53


def tally(conditions: Sequence[Condition], batch: Batch, rules: Rules) -> Totals:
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
            problems.warnings.append(f"{absent} Check `where`.")
        elif kind is Kind.NUMBER and _SPELT_LIKE_A_CODE.fullmatch(value):
            problems.warnings.append(
                f"{said} takes {value} for a number, since {column!r} holds numbers. If it holds "
                f"codes, read it as text: in a command, list it in `categorical`."
            )


def _is_mistake(condition: Condition, value: str, held: LabelCounts, kind: Kind) -> bool:
    """A list may name a label that this table happens to lack, and `!=` a number."""
    if kind is Kind.NUMBER:
        return not is_plain_number(value)
    if condition.relation != "in" or _SYNTAX.search(value):
        return True
    labels = list(map(level_key, held.counts or ()))
    return bool(difflib.get_close_matches(level_key(value), labels, 1, cutoff=0.8))
