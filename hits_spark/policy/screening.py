"""The features that a rule may ask about: their bins and splits, and which are most promising."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, product

import numpy as np

from hits_spark.api.model import HITSModel
from hits_spark.checks.thresholds import SMALLEST_SHOWN
from hits_spark.core.aggregates.histograms import BINS, grid_of, quantile_bins, row_of
from hits_spark.core.aggregates.moments import Columns, are_indicators
from hits_spark.core.arrays import Array, Matrix, dense
from hits_spark.errors import HITSError
from hits_spark.features.encoding import Category, Numbers
from hits_spark.policy.questions import AtMost, OneOf
from hits_spark.tables.labels import loose, quoted
from hits_spark.tables.schema import Schema

_ALL_SUBSETS_UP_TO = 4  # levels, besides the commonest
# To the design's scale, and back.
_SCALES: dict[str, Sequence[Callable[[Array], Array]]] = {
    "log": (np.log, np.exp),
    "log1p": (np.log1p, np.expm1),
    "": (np.asarray, np.asarray),
}


@dataclass(frozen=True, eq=False)
class NumberBins:
    """One bin up to each threshold, one above the last, and perhaps one for a missing value."""

    feature: Numbers  # of one key
    kind: str
    binary: bool  # whether a threshold below 1 only tells a zero from the rest
    column: int  # of the design
    indicator: int | None
    scale: str  # the transform between the table and the design
    thresholds: Array  # in the table's units

    @property
    def name(self) -> str:
        return self.feature.labels[0]

    @property
    def width(self) -> int:
        return len(self.thresholds) + 1 + (self.indicator is not None)

    @property
    def chances(self) -> float:
        """About how many independent tests its splits amount to."""
        return min(len(self._options), 12)

    def __call__(self, design: Matrix) -> Array:
        values = dense(design[:, [self.column, self.indicator or 0]])
        bins = np.searchsorted(self._edges, values[:, 0])
        return bins if self.indicator is None else np.where(values[:, 1], self.width - 1, bins)

    @property
    def splits(self) -> Array:
        below, if_missing = np.array(self._options, int).reshape(-1, 2).T
        yes = np.arange(self.width) < below[:, None]
        if self.indicator is not None:
            yes[:, -1] = if_missing
        return yes

    def question(self, split: int) -> AtMost:
        below, if_missing = self._options[split]
        threshold = float(self.thresholds[below - 1]) if below else None
        readable = replace(self.feature, fill=np.zeros(1), indicated=np.zeros(1, int))
        is_zero = self.binary and threshold is not None and threshold < 1
        return AtMost(readable, threshold, if_missing, self.kind, is_zero)

    @cached_property
    def _edges(self) -> Array:
        return _SCALES[self.scale][0](self.thresholds)

    @cached_property
    def _options(self) -> list[tuple[int, bool]]:
        """How many bins answer yes, and whether a missing value does."""
        below = range(1, len(self.thresholds) + 1)
        if self.indicator is None:  # none was ever missing, and the model puts one at the mean
            return [(bins, bool(self.feature.fill[0] <= self._edges[bins - 1])) for bins in below]
        return [(0, True), *product(below, (False, True))]


def thresholds(counts: Array, columns: Columns, column: int, scale: str, bins: int) -> Array:
    """Round numbers that cut a column's histogram into so many `bins`, as evenly as ties allow."""
    occupied = np.flatnonzero(counts)
    cuts = np.arange(len(occupied) - 1)
    if len(occupied) > bins:
        held = np.minimum(counts[occupied], counts.sum() / bins)
        cuts = np.intersect1d(cuts, quantile_bins(held, np.arange(1, bins) / bins))

    below, above = occupied[cuts], occupied[cuts + 1]
    # In the empty space between two bins, or else from the middle of one to that of the next.
    inward = (above == below + 1) / 2
    lows, highs = (
        _SCALES[scale][1](grid_of(columns, column).lower_edges(edge))
        for edge in (below + 1 - inward, above + inward)
    )
    return np.unique(list(map(_roundest, lows.tolist(), highs.tolist())))


def are_counts(counts: Array, columns: Columns, column: int, scale: str) -> bool:
    """Whether a column's histogram starts at zero, and has nothing more below 1."""
    lowest = np.flatnonzero(counts)[:2]
    starts, ends = _SCALES[scale][1](
        grid_of(columns, column).lower_edges(np.array([lowest, lowest + 1]))
    )
    return bool(starts[0] <= 0 < ends[0] and ends[-1] > 1)


def _roundest(low: float, high: float) -> float:
    """The shortest decimal between the two. Never a whole number, which is what patients have."""
    middle = (low + high) / 2
    decimals = (round(middle + step / 10**k, k) for k in range(1, 16) for step in (0, 1, -1))
    numbers = chain([math.floor(middle) + 0.5], decimals)
    return next((x for x in numbers if low < x < high and not x.is_integer()), middle)


@dataclass(frozen=True, eq=False)
class LevelBins:
    """A bin for each of `levels`, after one for all the rest, among which is the commonest."""

    feature: Category
    kind: str
    levels: Sequence[str | None]  # None is a missing value; in rising order of benefit
    columns: Sequence[int]  # of the design

    @property
    def name(self) -> str:
        return self.feature.column

    @property
    def width(self) -> int:
        return len(self.levels) + 1

    @property
    def chances(self) -> float:
        return 2.0 ** len(self.levels) - 1

    def __call__(self, design: Matrix) -> Array:
        return (design[:, self.columns] @ np.arange(1, self.width)).astype(int)

    @cached_property
    def splits(self) -> Array:
        size = len(self.levels)
        if size <= _ALL_SUBSETS_UP_TO:
            yes = np.array(list(product((False, True), repeat=size)))[1:]
        else:
            least = np.tri(size, dtype=bool)
            yes = np.unique(np.vstack([np.eye(size, dtype=bool), least, least[:, ::-1]]), axis=0)
        return np.pad(yes, ((0, 0), (1, 0)))

    def question(self, split: int) -> OneOf:
        chosen = [
            level for level, yes in zip(self.levels, self.splits[split, 1:], strict=True) if yes
        ]
        readable = replace(self.feature, rare=(), has_missing=True)
        labels = sorted(level for level in chosen if level is not None)
        return OneOf(readable, labels, None in chosen, self.kind)


Bins = NumberBins | LevelBins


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
    for start, block in model.encoding.placed():
        if isinstance(block, Category):
            yield Candidate(block, 0, start + np.arange(len(block.names)))
        else:
            for position in range(len(block.keys)):
                indicator = len(block.keys) + np.flatnonzero(block.indicated == position)
                yield Candidate(block, position, start + np.append(position, indicator))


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
