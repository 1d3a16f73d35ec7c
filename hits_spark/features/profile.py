"""The first pass: what each column holds, among the rows that can be used."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from hits_spark.core.aggregates.cohort import Totals
from hits_spark.core.arrays import Array
from hits_spark.features.encoding_options import EncodingOptions
from hits_spark.features.problems import Problems
from hits_spark.features.readings import Readings, read_codes, read_columns, read_vectors
from hits_spark.features.roles import Roles
from hits_spark.features.vetting import shape_of, traits
from hits_spark.tables.batch import Batch, Labels
from hits_spark.tables.labels import quoted
from hits_spark.tables.schema import Kind, Schema


@dataclass(frozen=True)
class Candidates:
    """The table's feature columns, by what is known of them before any row is read."""

    numbers: Sequence[str]
    categories: Sequence[str]
    texts: Sequence[str]  # numbers or categories, as their cells will show
    vectors: Sequence[str]
    codes: Sequence[str]
    unusable: dict[str, str]  # with the reason

    @classmethod
    def of(
        cls, schema: Schema, roles: Roles, rules: EncodingOptions, problems: Problems
    ) -> "Candidates":
        reserved = {*roles.columns, *rules.exclude}
        # A patient's hospital or sampling weight may well be a feature; the rest never can.
        barred = {roles.treatment, roles.outcome, roles.observed, roles.id}
        if clash := [name for name in rules.features or () if name in barred]:
            problems.errors.append(
                f"{quoted(clash)} has another role, so it cannot be in `features`."
            )
        names = [name for name in schema.names if name not in reserved]
        if rules.features is not None:
            names = [
                name
                for name in dict.fromkeys(rules.features)
                if name not in {*rules.exclude, *clash}
            ]
        numeric = {*rules.numeric, *rules.log1p, *rules.log}
        by_kind: dict[Kind, list[str]] = {kind: [] for kind in Kind}
        for name in names:
            with problems.noting():
                kind = schema.kind(name)
                if name in rules.categorical:
                    schema.select(labels=[name])
                    kind = Kind.CATEGORY
                scalar = kind is Kind.BOOLEAN or (
                    name in numeric and kind in (Kind.TEXT, Kind.CATEGORY)
                )
                by_kind[Kind.NUMBER if scalar else kind].append(name)
        unusable = {
            name: f"its type is {kind.value}"
            for kind in (Kind.DATE, Kind.OTHER)
            for name in by_kind[kind]
        }
        kinds = (Kind.NUMBER, Kind.CATEGORY, Kind.TEXT, Kind.VECTOR, Kind.CODES)
        numbers, categories, texts, vectors, codes = (by_kind[kind] for kind in kinds)
        return cls(numbers, categories, texts, vectors, codes, unusable)

    def inputs(self) -> dict[str, list[str]]:
        return {
            "numbers": [*self.numbers, *self.texts],
            "labels": [*self.categories, *self.texts],
            "vectors": [*self.vectors, *self.codes],
        }

    def profile(self, batch: Batch, rules: EncodingOptions) -> Totals:
        """Runs on an executor."""
        totals: Totals = {}
        for part, names in (("numbers", self.numbers), ("texts", self.texts)):
            readings = read_columns(batch, names, rules)
            totals["counts", part] = ColumnCounts.of(readings)
            totals |= traits(names, readings.values)
        for name in [*self.categories, *self.texts]:
            labels = batch.labels(name)
            missing = rules.missing(name, labels)
            totals["levels", name] = labels.counts(among=~missing)
            if name in self.texts:
                unit = rules.units.get(name, "")
                shapes = Labels([shape_of(label, unit) for label in labels.distinct], labels.codes)
                totals["shapes", name] = Counter(shapes.counts(among=~missing).counts)
                totals["words", name] = labels.counts(~missing & shapes.map("word".__eq__, bool))
        for name in self.vectors:
            lists = batch.lists(name)
            lengths = Counter(lists.sizes[~lists.null].tolist())
            totals["lengths", name] = lengths
            # Arrays of ever new lengths are refused later, and must not fill the memory first.
            for length, _ in lengths.most_common(8):
                totals["vector", (name, length)] = ColumnCounts.of(
                    read_vectors(batch, name, length, rules)
                )
        for name in self.codes:
            totals["codes", name] = ColumnCounts.of(read_codes(batch, name, rules))
        return totals


@dataclass(frozen=True, eq=False)
class ColumnCounts:
    """By key: how many values are not zero, missing or unreadable, and the sum of the rest."""

    rows: int
    table: pd.DataFrame

    @classmethod
    def of(cls, readings: Readings) -> "ColumnCounts":
        values, keys = readings.values, readings.keys
        entries = values
        if sparse.issparse(values):
            entries = values.data
            present = np.bincount(values.indices, minlength=len(keys)) > 0
            keys, column = keys[present], (np.cumsum(present) - 1)[values.indices]

        def by_key(amounts: Array) -> Array:
            return (
                amounts.sum(axis=0)
                if amounts.ndim == 2
                else np.bincount(column, amounts, len(keys))
            )

        with np.errstate(invalid="ignore"):
            table = {"present": by_key(entries != 0), "sum": by_key(entries)}
        table["missing"] = table["unreadable"] = np.zeros(len(keys))
        if not np.isfinite(table["sum"]).all():
            table["missing"], table["unreadable"] = (
                by_key(np.isnan(entries)),
                by_key(np.isinf(entries)),
            )
            table["sum"] = by_key(np.where(np.isfinite(entries), entries, 0))
        return cls(int((~readings.broken).sum()), pd.DataFrame(table, index=keys, dtype=float))

    def __add__(self, other: "ColumnCounts") -> "ColumnCounts":
        return ColumnCounts(self.rows + other.rows, self.table.add(other.table, fill_value=0))
