"""How the user asks for columns to be turned into features."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hits_spark.core.arrays import Array
from hits_spark.errors import HITSError, require_choice
from hits_spark.features.problems import Problems
from hits_spark.options.study import FeatureOptions
from hits_spark.tables.batch import Batch, Labels
from hits_spark.tables.labels import is_missing, label_of, parse_number, quoted, value_key
from hits_spark.tables.schema import Schema

_COLUMN_LISTS = ("features", "exclude", "categorical", "numeric", "log1p", "log")


def texts(values: Any) -> tuple[str, ...]:
    """One value or several, as labels."""
    several = isinstance(values, Iterable) and not isinstance(values, str)
    return tuple(map(label_of, values if several else [values]))


def column_names(names: Any) -> tuple[str, ...]:
    several = isinstance(names, Iterable) and not isinstance(names, str)
    return () if names is None else tuple(map(str, names if several else [names]))


@dataclass(frozen=True, kw_only=True)
class EncodingOptions(FeatureOptions):
    def __post_init__(self) -> None:
        super().__post_init__()
        for name in (*_COLUMN_LISTS, "expand"):
            if name != "features" or self.features is not None:
                object.__setattr__(self, name, column_names(getattr(self, name)))
        codes = {str(column): texts(values) for column, values in self.missing_values.items()}
        object.__setattr__(self, "missing_values", codes)
        units = {str(column): str(unit) for column, unit in self.units.items()}
        object.__setattr__(self, "units", units)
        for kind in self.expand:
            require_choice("expand", kind, ("splines", "interactions"))

        numeric = [*self.numeric, *self.log1p, *self.log]
        clash = {*self.categorical} & {*numeric} | {*self.log1p} & {*self.log}
        if clash:
            raise HITSError(
                f"{quoted(sorted(clash))} can be only one of `categorical`, `log1p` and `log`, "
                "and cannot be both `categorical` and `numeric`."
            )

    def spelt_as(
        self, schema: Schema, taken: Sequence[str], problems: Problems
    ) -> "EncodingOptions":
        """The same rules in the table's own spelling. A wildcard passes over what is `taken`."""

        def columns(pattern: str) -> list[str]:
            with problems.noting():
                names = schema.matching(pattern)
                return names if pattern in schema else [n for n in names if n not in taken]
            return []

        spelt: dict[str, Any] = {
            name: [column for pattern in getattr(self, name) for column in columns(pattern)]
            for name in _COLUMN_LISTS
            if getattr(self, name) is not None
        }
        for name in ("missing_values", "units"):
            given = getattr(self, name).items()
            spelt[name] = {column: value for key, value in given for column in columns(key)}
        return replace(self, **spelt)

    def named(self, column: str, label: str | None = None) -> str:
        """The name of a column, or of an entry in it, after its transform."""
        label = column if label is None else label
        transforms = (name for name in ("log1p", "log") if column in getattr(self, name))
        return next((f"{name}({label})" for name in transforms), label)

    @property
    def drops_codes(self) -> bool:
        """If so, a code that the model lacks is one more that was dropped, and no novelty."""
        return bool(self.min_prevalence or self.screen)

    def numbers(self, batch: Batch, column: str) -> Array:
        """A column of text as numbers in its unit: NaN if missing, infinite if unreadable."""
        labels, unit = batch.labels(column), self.units.get(column, "")
        values = labels.map(lambda label: parse_number(label, unit), float)
        return np.where(self.missing(column, labels), np.nan, values)

    def missing_keys(self, column: str) -> set[str]:
        return set(map(value_key, self.missing_values.get(column, ())))

    def missing(self, column: str, labels: Labels) -> Array:
        """Which rows are blank, or hold one of the column's missing-value codes."""
        codes = self.missing_keys(column)
        return labels.map(
            lambda text: is_missing(text) or (bool(codes) and value_key(text) in codes), bool
        )

    def missing_numbers(self, column: str) -> list[float]:
        numbers = map(parse_number, self.missing_values.get(column, ()))
        return [number for number in numbers if math.isfinite(number)]
