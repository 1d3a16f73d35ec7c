"""The row filter: conditions such as `age >= 18` or `site in north, east`. Never run as code."""

import operator
import re
from dataclasses import dataclass

import numpy as np

from hits_spark.core.arrays import Array
from hits_spark.errors import HITSError
from hits_spark.tables.batch import Batch
from hits_spark.tables.labels import is_missing, parse_number, value_key

_ORDERINGS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_CONDITION = re.compile(r"(.*?)\s+(<=|>=|==|!=|<|>|=|not in|in)\s+(.+)", re.DOTALL)
_COMPACT = re.compile(r"(.*?)\s*(<=|>=|==|!=|<|>|=)\s*(.+)", re.DOTALL)
_QUOTED = re.compile(r"`(.*)`\s*(<=|>=|==|!=|<|>|=|not in|in)\s*(.+)", re.DOTALL)
_COMPOUND = re.compile(r"\s(and|or|&&?|\|\|?)\s.*[<>=]", re.IGNORECASE)


@dataclass(frozen=True)
class Condition:
    column: str
    relation: str
    value: str

    @classmethod
    def parse(cls, text: str) -> "Condition":
        patterns = (_QUOTED, _CONDITION, _COMPACT)
        match = next(filter(None, (pattern.fullmatch(text.strip()) for pattern in patterns)), None)
        if match is None or _COMPOUND.search(match[3]):
            raise HITSError(
                f"Cannot read the condition {text!r}. Give `where` a list of single conditions, "
                "such as 'age >= 18' and 'site in north, east'."
            )
        condition = cls(*match.groups())
        if condition.is_numeric and not np.isfinite(parse_number(condition.value)):
            raise HITSError(f"The condition {text!r} must compare with a number.")
        return condition

    @property
    def is_numeric(self) -> bool:
        return self.relation in _ORDERINGS

    def __call__(self, batch: Batch) -> Array:
        """Which rows meet the condition. A missing value meets none."""
        if self.is_numeric:
            values = batch.numbers([self.column])[:, 0]
            return np.isfinite(values) & _ORDERINGS[self.relation](values, parse_number(self.value))
        listed = self.value.strip("()[]").split(",") if "in" in self.relation else [self.value]
        keys = {value_key(value.strip().strip("'\"")) for value in listed}
        wanted = self.relation not in ("!=", "not in")
        return batch.labels(self.column).map(
            lambda label: not is_missing(label) and (value_key(label) in keys) == wanted, bool
        )
