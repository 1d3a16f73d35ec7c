"""A feature's bins, the splits between them, and the question that each split asks."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, product

import numpy as np

from hits_spark.core.aggregates.columns import Columns
from hits_spark.core.aggregates.histograms import grid_of, quantile_bins
from hits_spark.core.arrays import Array, Matrix, dense
from hits_spark.features.encoding import Category, Numbers
from hits_spark.policy.questions import AtMost, OneOf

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
