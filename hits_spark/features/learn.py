"""From the profile of a table to its encoding. Runs on the driver."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from hits_spark.core.aggregates.totals import Totals
from hits_spark.errors import HITSError
from hits_spark.features.encoding import Category, Encoding, Numbers
from hits_spark.features.levels import digest
from hits_spark.features.profile import Candidates, ColumnCounts
from hits_spark.features.rules import Rules
from hits_spark.tables.labels import MOST_LEVELS, LabelCounts, level_key

_LONGEST_VECTOR = 2**22


@dataclass
class Learner:
    """Decides what each column becomes, and records what it drops."""

    candidates: Candidates
    rules: Rules
    profile: Totals
    patients: int
    code_names: Mapping[str, str]
    dropped: dict[str, str] = field(default_factory=dict)  # with the reason
    warnings: list[str] = field(default_factory=list)

    def encoding(self) -> Encoding:
        for name, reason in self.candidates.unusable.items():
            self._refuse(name, reason, "Turn it into a number")
        readings = {name: self._reading_of(name) for name in self.candidates.texts}
        numbers = [name for name, reading in readings.items() if reading == "numbers"]
        levels = [name for name, reading in readings.items() if reading == "levels"]

        counted = [
            self.profile["counts", "numbers"].table.loc[list(self.candidates.numbers)],
            self.profile["counts", "texts"].table.loc[numbers],
        ]
        blocks: list[Numbers | Category] = [
            self._numbers("columns", "", ColumnCounts(self.patients, pd.concat(counted))),
            *map(self._vector, self.candidates.vectors),
            *map(self._codes, self.candidates.codes),
            *map(self._category, [*self.candidates.categories, *levels]),
        ]
        encoding = Encoding(self.rules, [block for block in blocks if block.names])
        require_width(len(encoding.names), self.rules)
        if not encoding.names:
            raise HITSError(
                "No usable feature is left"
                + "".join(f"; {n!r}: {why}" for n, why in list(self.dropped.items())[:5])
                + ". Name some in `features`, or lower `min_prevalence`."
            )
        return encoding

    def _reading_of(self, name: str) -> str | None:
        """Whether a column of text holds "numbers" or "levels", or is of no use."""
        shapes, counts = self.profile["shapes", name], self.profile["levels", name].counts
        filled = sum(shapes.values())
        distinct = MOST_LEVELS if counts is None else len(counts)
        like_id = counts is None or distinct > max(10, filled / 2)
        if 2 * shapes["date"] > filled:
            self._refuse(name, "it holds dates", "Turn it into a number")
            return None
        numeric = shapes["number"] + shapes["padded"] + shapes["limit"]
        if shapes["number"] and 2 * numeric >= filled:
            codes = shapes["code"] + shapes["padded"]
            if not codes and shapes["word"] <= max(1, 0.05 * filled):
                return "numbers"
            if distinct > 20 and not (like_id and shapes["padded"]):
                raise HITSError(
                    f"Column {name!r} mixes {shapes['number']:,} numbers with "
                    f"{filled - shapes['number']:,} codes or words. List it in `categorical` if it "
                    "holds codes, in `numeric` if it holds measurements, or in `exclude`."
                )
        if like_id:
            reason = "nearly every row has its own value, like an id"
            self._refuse(name, reason, "List it in `categorical` if it is one")
            return None
        return "levels"

    def _refuse(self, name: str, reason: str, advice: str) -> None:
        if self.rules.features is not None:
            raise HITSError(
                f"Cannot use {name!r}: {reason}. {advice}, or take it out of `features`."
            )
        self.dropped[name] = reason
        self.warnings.append(f"Column {name!r} is not used: {reason}. {advice}, or `exclude` it.")

    def _vector(self, name: str) -> Numbers:
        lengths = self.profile["lengths", name]
        length, rows = max(lengths.items(), key=lambda item: item[::-1], default=(0, 0))
        if 2 * rows <= sum(lengths.values()) or ("vector", (name, length)) not in self.profile:
            raise HITSError(
                f"The arrays in {name!r} come in {len(lengths):,} lengths, and most of them must "
                "share one. For lists of codes, use a long table."
            )
        counts = self.profile["vector", (name, length)]
        if not self.rules.min_prevalence or length > _LONGEST_VECTOR:
            require_width(length, self.rules)
        whole = counts.table.reindex(range(length), fill_value=0.0)
        return self._numbers("vector", name, ColumnCounts(counts.rows, whole), length)

    def _codes(self, name: str) -> Numbers:
        counts = self.profile["codes", name]
        order = sorted(counts.table.index, key=lambda code: (len(code), code))
        return self._numbers("codes", name, ColumnCounts(counts.rows, counts.table.loc[order]))

    def _numbers(self, layout: str, column: str, counts: ColumnCounts, length: int = 0) -> Numbers:
        table = counts.table
        readable = counts.rows - table["missing"] - table["unreadable"]
        carriers = table["present"] - table["missing"] - table["unreadable"]
        rare = carriers < self.rules.min_prevalence * counts.rows
        reason = f"fewer than {100 * self.rules.min_prevalence:g}% of patients have it"
        if layout == "columns":
            self.dropped |= dict.fromkeys(table.index[rare], reason)
        elif rare.any():
            # Counted and not named: a code that few patients have can point to them.
            self.dropped[f"{rare.sum():,} entries of {column}"] = reason
        table = table[~rare]
        require_width(len(table), self.rules)
        keys = table.index.tolist()
        return Numbers(
            layout=layout,
            column=column,
            length=length,
            keys=keys,
            labels=[self._label(layout, column, key) for key in keys],
            fill=(table["sum"] / readable[~rare].clip(lower=1)).to_numpy(),
            indicated=np.flatnonzero(table["missing"]),
        )

    def _label(self, layout: str, column: str, key: str | int) -> str:
        if layout == "columns":
            return self.rules.named(str(key))
        name = self.code_names.get(str(key))
        return self.rules.named(column, f"{column}[{key}]" if name is None else f"{name} [{key}]")

    def _category(self, name: str) -> Category:
        observed: LabelCounts = self.profile["levels", name]
        if observed.counts is None:
            raise HITSError(
                f"Column {name!r} has {observed.describe()}. Group them, or exclude it."
            )
        counts, spelling = Counter[str](), dict[str, str]()
        for label, count in sorted(observed.counts.items(), key=lambda item: (-item[1], item[0])):
            counts[level_key(label)] += count
            spelling.setdefault(level_key(label), label)
        least = max(self.rules.min_level_count, self.rules.min_prevalence * self.patients)
        keys = sorted(counts, key=lambda key: (-counts[key], key))
        rare = sorted(digest(name, key) for key in keys if counts[key] < least)
        if rare:
            self.dropped[f"{len(rare):,} levels of {name}"] = (
                f"pooled as '(rare)': each has fewer than {least:.0f} patients"
            )
        levels = [spelling[key] for key in keys if counts[key] >= least]
        return Category(name, levels, rare, has_missing=counts.total() < self.patients)


def require_width(columns: int, rules: Rules) -> None:
    if columns > rules.max_columns:
        raise HITSError(
            f"The features come to {columns:,} columns, over the limit of {rules.max_columns:,}: "
            f"each Gram matrix would take {8 * columns**2 / 1e9:.1f} GB. Drop rare codes with "
            "`min_prevalence`, name fewer `features`, or raise `max_columns`."
        )
