"""Patients in groups, one for each combination of some columns' values."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from hits_spark.core.aggregates.cohort import Totals
from hits_spark.core.aggregates.histograms import quantile_bins
from hits_spark.core.arrays import Array
from hits_spark.errors import HITSError, require_number
from hits_spark.features.encoding import Encoding
from hits_spark.features.encoding_options import EncodingOptions
from hits_spark.features.readings import read_columns
from hits_spark.tables.batch import Batch
from hits_spark.tables.labels import (
    LabelCounts,
    is_missing,
    label_of,
    level_key,
    parse_number,
    quoted,
)
from hits_spark.tables.passes import Passes
from hits_spark.tables.schema import Kind, Schema, Table

MOST_GROUPS = 1000
_MOST_UNCUT = 20  # values of a measurement
_QUANTILES = 4
_DIGITS = 4

Key = tuple[str, ...]  # a group's value in each column


def too_many_groups(columns: Sequence[str]) -> HITSError:
    return HITSError(f"{quoted(columns)} makes more than {MOST_GROUPS:,} groups. Use coarser ones.")


@dataclass(frozen=True, eq=False)
class Grouping:
    columns: tuple[str, ...] = ()
    cuts: Mapping[str, Array] = field(default_factory=dict)  # of the columns that are cut
    rules: EncodingOptions = field(default_factory=EncodingOptions)  # for reading those

    @classmethod
    def of(
        cls, table: Table, columns: Sequence[str], encoding: Encoding, quantiles: int | None = None
    ) -> "Grouping":
        """Numbers are cut into `quantiles`: by default, only measurements of many values."""
        if quantiles is not None:
            require_number("quantiles", quantiles, 2 if quantiles else 0, 101)
        rules = EncodingOptions(
            missing_values=encoding.rules.missing_values, units=encoding.rules.units
        )
        measured = {*encoding.inputs["numbers"]}
        numeric = [
            name
            for name in (columns if quantiles != 0 else ())
            if table.schema.kind(name) is Kind.NUMBER or name in measured
        ]

        def count(batch: Batch) -> Totals:
            values = read_columns(batch, numeric, rules).values.T
            return dict(zip(numeric, map(_rounded_counts, values), strict=True))

        inputs, cuts = [{"numbers": numeric}], {}
        totals = Passes(table).run("Finding quantiles", inputs, count) if numeric else {}
        for name, counts in totals.items():
            # Whole numbers that are no feature may be codes, such as those of hospitals.
            is_measure = name in measured or not all(value.is_integer() for value in counts)
            if len(counts) > (quantiles or (_MOST_UNCUT if is_measure else MOST_GROUPS)):
                cuts[str(name)] = _quantiles(counts, quantiles or _QUANTILES)
        return cls(tuple(columns), cuts, rules)

    @property
    def inputs(self) -> dict[str, list[str]]:
        return {"numbers": [*self.cuts], "labels": [c for c in self.columns if c not in self.cuts]}

    def members(self, batch: Batch, kept: Array) -> tuple[dict[Key, Array], Totals]:
        """Each group's `kept` rows, and what `sorted` will need. Runs on an executor."""
        columns = [self._keys(batch, name)[kept] for name in self.columns]
        rows = zip(*columns, strict=True) if columns else [()] * int(kept.sum())
        positions: dict[Key, int] = {}
        number = np.full(len(batch), -1)
        number[kept] = [positions.setdefault(row, len(positions)) for row in rows]
        if len(positions) > MOST_GROUPS:
            return {}, {("too_many", self.columns): 1}
        labelled = self.inputs["labels"]
        spellings: Totals = {("spellings", n): batch.labels(n).counts(kept) for n in labelled}
        return {key: number == position for key, position in positions.items()}, spellings

    def sorted(
        self, keys: Sequence[Key], totals: Totals, schema: Schema
    ) -> tuple[list[Key], pd.DataFrame] | None:
        """The keys in order, and a row of labels for each. None if there are too many."""
        if ("too_many", self.columns) in totals or len(keys) > MOST_GROUPS:
            return None
        columns = {
            name: self._labels([key[i] for key in keys], name, totals, schema)
            for i, name in enumerate(self.columns)
        }
        labels = pd.DataFrame(columns, index=range(len(keys))).sort_values(list(columns))
        return [keys[position] for position in labels.index], labels.reset_index(drop=True)

    def _keys(self, batch: Batch, name: str) -> Array:
        if name not in self.cuts:
            return batch.labels(name).map(_group_key, object)
        values = read_columns(batch, [name], self.rules).values[:, 0]
        ranges = np.array(_ranges(self.cuts[name]), object)
        return np.where(np.isfinite(values), ranges[np.searchsorted(self.cuts[name], values)], "")

    def _labels(self, keys: list[str], name: str, totals: Totals, schema: Schema) -> Any:
        if name in self.cuts:
            return pd.Categorical([key or None for key in keys], _ranges(self.cuts[name]), True)
        return _typed(keys, totals["spellings", name], schema.kind(name))


def _rounded_counts(values: Array) -> Counter[float]:
    """To a few digits, so that it does not grow with the table, and no cut is a patient's value."""
    values = values[np.isfinite(values)]
    unit = 10 ** (np.floor(np.log10(np.where(values, np.abs(values), 1))) + 1 - _DIGITS)
    distinct, counts = np.unique(np.round(values / unit) * unit, return_counts=True)
    texts = (f"{value:.{_DIGITS}g}" for value in distinct)
    return Counter(dict(zip(map(float, texts), counts.tolist(), strict=True)))


def _quantiles(counts: Counter[float], groups: int) -> Array:
    values, held = np.array(sorted(counts.items())).T
    positions = quantile_bins(held, np.arange(1, groups) / groups)
    return np.unique(values[np.minimum(positions, len(values) - 2)])


def _ranges(cuts: Array) -> list[str]:
    texts = [label_of(cut) for cut in cuts]
    between = (f"over {low}, up to {high}" for low, high in pairwise(texts))
    return [f"up to {texts[0]}", *between, f"over {texts[-1]}"]


def _group_key(label: str) -> str:
    return "" if is_missing(label) else level_key(label)


def _typed(keys: list[str], spellings: LabelCounts, kind: Kind) -> list[Any]:
    """Group keys as the table has them: numbers, truth values, or the commonest spelling."""
    counts = spellings.counts or {}
    spelling = {_group_key(label): label for label in sorted(counts, key=lambda s: (counts[s], s))}

    def value(key: str) -> Any:
        if kind is Kind.BOOLEAN:
            return key == "1"
        if kind is Kind.NUMBER:
            return int(key) if key.lstrip("-").isdigit() else parse_number(key)
        return spelling[key]

    return [value(key) if key else None for key in keys]
