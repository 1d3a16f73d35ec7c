"""The features that a rule may ask about, ranked by the evidence that the effect varies in them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hits_spark.api.model import HITSModel
from hits_spark.checks.thresholds import SMALLEST_SHOWN
from hits_spark.core.aggregates.columns import are_indicators
from hits_spark.core.aggregates.histograms import BINS, row_of
from hits_spark.core.arrays import Array, Matrix
from hits_spark.errors import HITSError
from hits_spark.features.encoding import Category, Numbers
from hits_spark.policy.binning import Bins, LevelBins, NumberBins, are_counts, thresholds
from hits_spark.tables.labels import loose, quoted
from hits_spark.tables.schema import Schema


@dataclass(frozen=True, eq=False)
class Candidate:
    """A category, or one of a block's numbers."""

    block: Numbers | Category
    position: int  # among the block's keys
    columns: Array  # of the design: the levels; or the value, and any indicator of a missing one

    @property
    def names(self) -> tuple[str, str]:
        """Its own, and that of the table's column."""
        if isinstance(self.block, Category):
            return self.block.column, self.block.column
        return self.block.labels[self.position], self.block.sources[self.position]

    def answers_to(self, name: str) -> bool:
        key = [str(self.block.keys[self.position])] if isinstance(self.block, Numbers) else []
        return loose(name) in map(loose, [*self.names, *key])


def candidates_of(model: HITSModel, wanted: Sequence[str] | None) -> list[Candidate]:
    everything = list(_candidates(model))
    for name in wanted or ():
        if not any(candidate.answers_to(name) for candidate in everything):
            known = quoted(dict.fromkeys(candidate.names[1] for candidate in everything))
            raise HITSError(f"The model has no feature {name!r}. It has {known}.")
    if wanted is not None:
        return [each for each in everything if any(map(each.answers_to, wanted))]
    return [each for each in everything if model.fitted.columns.distinct[each.columns].any()]


def _candidates(model: HITSModel) -> Iterator[Candidate]:
    start = 0
    for block in model.encoding.blocks:
        if isinstance(block, Category):
            yield Candidate(block, 0, start + np.arange(len(block.names)))
        else:
            for position in range(len(block.keys)):
                indicator = len(block.keys) + np.flatnonzero(block.indicated == position)
                yield Candidate(block, position, start + np.append(position, indicator))
        start += len(block.names)


@dataclass(frozen=True, eq=False)
class Screen:
    """From histograms of the patients, of their weight, and of each arm's gain over the first."""

    model: HITSModel
    schema: Schema
    varying: Array  # the design's columns that the histograms' rows are of
    histograms: Sequence[Matrix]
    min_leaf: int

    def ranked(self, candidates: Sequence[Candidate]) -> list[Candidate]:
        """Without those that cannot be split."""
        evidence = np.array([max(map(self._evidence, each.columns)) for each in candidates])
        return [candidates[i] for i in np.argsort(-evidence, kind="stable") if evidence[i] >= 0]

    def bins(self, candidate: Candidate, most: int) -> Bins:
        block, columns = candidate.block, self.model.fitted.columns
        kind = self.schema.kind(candidate.names[1]).name
        if isinstance(block, Category):
            return self._level_bins(block, candidate.columns, kind, most)
        column, *indicator = candidate.columns.tolist()
        rules, source = self.model.encoding.rules, candidate.names[1]
        scale = next((name for name in ("log", "log1p") if source in getattr(rules, name)), "")
        feature = block.keeping(np.arange(len(block.keys)) == candidate.position)
        label = feature.labels[0]
        if scale:
            label = label.removeprefix(f"{scale}(").removesuffix(")")
        counts = self._sums(column)[0]
        binary = not scale and bool(are_indicators(columns.mean[column], columns.scale[column]))
        if block.layout == "codes":
            binary = are_counts(counts, columns, column, scale)
        return NumberBins(
            feature=replace(feature, labels=[label]),
            kind=kind,
            binary=binary,
            column=column,
            indicator=indicator[0] if indicator else None,
            scale=scale,
            thresholds=thresholds(counts, columns, column, scale, most),
        )

    def _level_bins(self, block: Category, columns: Array, kind: str, most: int) -> LevelBins:
        labels: dict[int, str | None] = dict(
            zip(columns[1:].tolist(), block.levels[1:], strict=False)
        )
        if block.has_missing and len(columns) > 1:
            labels[int(columns[-1])] = None
        # The upper half of an indicator's histogram holds those who have the level.
        sums = {column: self._sums(column)[:, BINS // 2 + 1 :].sum(axis=1) for column in labels}
        shown = [column for column in labels if sums[column][0] >= SMALLEST_SHOWN]
        shown = sorted(shown, key=lambda column: -sums[column][0])[: most // 2]
        shown.sort(key=lambda column: sums[column][2:].sum() / sums[column][1])
        return LevelBins(block, kind, [labels[column] for column in shown], shown)

    def _sums(self, column: int) -> Array:
        row = np.flatnonzero(self.varying == column)
        return np.array(
            [row_of(h, row[0]) if row.size else np.zeros(BINS) for h in self.histograms]
        )

    def _evidence(self, column: int) -> float:
        """In proportion to the largest squared z of a difference between two sides; -1 if none."""
        sums = self._sums(column)
        below = np.cumsum(sums[:, sums[0] > 0], axis=1)
        if not below.size:
            return -1.0
        total = below[:, -1:]
        below = below[:, np.minimum(below[0], total[0] - below[0]) >= self.min_leaf]
        share = below[1] / total[1]
        excess = below[2:] - share * total[2:]
        return float((excess**2 / (share * (1 - share))).max(initial=-1))
