"""From the profile of a table to its encoding. Runs on the driver."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import compress

import numpy as np
import pandas as pd

from hits_spark.checks.finding import finding
from hits_spark.checks.thresholds import SMALLEST_SHOWN
from hits_spark.core.aggregates.cohort import Totals
from hits_spark.errors import HITSError
from hits_spark.features.encoding import Category, Encoding, Numbers, digest
from hits_spark.features.encoding_options import EncodingOptions
from hits_spark.features.problems import Problems
from hits_spark.features.profile import Candidates, ColumnCounts
from hits_spark.features.screen import is_screened
from hits_spark.features.vetting import Vetting
from hits_spark.tables.labels import LabelCounts, level_key, value_key

_LONGEST_VECTOR = 2**22


@dataclass
class Learner:
    """Decides what each column becomes, and records what it drops."""

    candidates: Candidates
    rules: EncodingOptions
    profile: Totals
    code_names: Mapping[str, str]
    problems: Problems
    dropped: dict[str, str] = field(default_factory=dict)  # with the reason
    blocks: list[Numbers | Category] = field(default_factory=list)
    few_carriers: set[str] = field(default_factory=set)  # design columns

    @property
    def patients(self) -> int:
        return self.profile["profiled"]

    def encoding(self) -> Encoding:
        """Of the columns that have no problem. With `screen`, it may still be too wide."""
        candidates = self.candidates
        vetting = Vetting(self.rules, self.profile, self.problems, self.dropped)
        for name, reason in candidates.unusable.items():
            vetting.set_aside(name, reason)
        readings = {name: vetting.reading_of(name) for name in candidates.texts}
        numbers = [name for name, reading in readings.items() if reading == "numbers"]
        levels = [name for name, reading in readings.items() if reading == "levels"]
        counted = pd.concat(
            [
                self.profile["counts", "numbers"].table.loc[list(candidates.numbers)],
                self.profile["counts", "texts"].table.loc[numbers],
            ]
        )
        measures = [vetting.measures(*column) for column in counted["missing"].items()]
        counts = ColumnCounts(self.patients, counted.loc[np.array(measures, bool)])
        blocks = self.blocks
        blocks.append(self._numbers("columns", "", counts))
        for learn, names in (
            (self._vector, candidates.vectors),
            (self._codes, candidates.codes),
            (self._category, [*candidates.categories, *levels]),
        ):
            for name in names:
                with self.problems.noting():
                    blocks.append(learn(name))
        unscreened = [b for b in blocks if not (self.rules.screen and is_screened(b))]
        require_width(sum(len(block.names) for block in unscreened), self.rules)
        encoding = Encoding(self.rules, [block for block in blocks if block.names])
        if not encoding.names and not self.problems.errors:
            raise HITSError(
                "No usable feature is left"
                + "".join(f"; {n!r}: {why}" for n, why in list(self.dropped.items())[:5])
                + ". Name some in `features`, or lower `min_prevalence`."
            )
        return encoding

    def _vector(self, name: str) -> Numbers:
        lengths = self.profile["lengths", name]
        length, rows = max(lengths.items(), key=lambda item: item[::-1], default=(0, 0))
        if 2 * rows <= sum(lengths.values()) or ("vector", (name, length)) not in self.profile:
            raise HITSError(
                f"The arrays in {name!r} come in {len(lengths):,} lengths, and most of them must "
                "share one. For lists of codes, use a long table."
            )
        counts = self.profile["vector", (name, length)]
        if not self.rules.drops_codes or length > _LONGEST_VECTOR:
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
        if layout == "columns" or not self.rules.screen:
            require_width(len(table), self.rules)
        keys = table.index.tolist()
        labels = [self._label(layout, column, key) for key in keys]
        # Of a flag that nearly all have, it is the others who stand apart.
        carriers, readable = carriers[~rare], readable[~rare]
        apart = carriers.mask(table["sum"] == carriers, np.minimum(carriers, readable - carriers))
        self.few_carriers.update(compress(labels, apart.between(1, SMALLEST_SHOWN - 1)))
        return Numbers(
            layout=layout,
            column=column,
            length=length,
            keys=keys,
            labels=labels,
            fill=(table["sum"] / readable.clip(lower=1)).to_numpy(),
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
        sizes = {level: counts[level_key(level)] for level in levels}
        self.few_carriers.update(f"{name}={k}" for k, n in sizes.items() if n < SMALLEST_SHOWN)
        # The pool does not say what its patients have, so it gives away only one who is alone.
        if counts.total() - sum(sizes.values()) == 1:
            self.few_carriers.add(f"{name}=(rare)")
        values = set(map(value_key, keys))
        if len(values) < len(keys) and not any("." in value for value in values):
            self.problems.warnings.append(finding("several-spellings", column=name))
        return Category(name, levels, rare, has_missing=counts.total() < self.patients)


def require_width(columns: int, rules: EncodingOptions) -> None:
    if columns > rules.max_columns:
        raise HITSError(
            f"The features come to {columns:,} columns, over the limit of {rules.max_columns:,}: "
            f"each Gram matrix would take {8 * columns**2 / 1e9:.1f} GB. Drop rare codes with "
            "`min_prevalence`, keep the most relevant codes with `screen`, name fewer `features`, "
            "or raise `max_columns`."
        )
