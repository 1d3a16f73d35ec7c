"""Summaries of a column that add up over batches, in a size that does not grow with the table."""

from dataclasses import dataclass

import numpy as np

from hits_spark.core.arrays import Array

_SAMPLED_IDS = 65_536


@dataclass(frozen=True, eq=False)
class IdSample:
    """How often each of the ids with the smallest hashes occurs: a fair sample of fixed size."""

    hashes: Array
    counts: Array

    @classmethod
    def of(cls, hashes: Array, counts: Array | None = None) -> "IdSample":
        distinct, which = np.unique(hashes, return_inverse=True)
        return cls(distinct[:_SAMPLED_IDS], np.bincount(which, counts)[:_SAMPLED_IDS])

    def __add__(self, other: "IdSample") -> "IdSample":
        hashes = np.append(self.hashes, other.hashes)
        return IdSample.of(hashes, np.append(self.counts, other.counts))

    @property
    def repeated_share(self) -> float:
        return float(np.mean(self.counts > 1)) if self.counts.size else 0.0


@dataclass(frozen=True)
class Extent:
    """Of the finite values."""

    rows: int  # with or without one
    count: int
    low: float
    high: float
    total: float

    @classmethod
    def of(cls, values: Array) -> "Extent":
        finite = values[np.isfinite(values)]
        low, high = finite.min(initial=np.inf), finite.max(initial=-np.inf)
        return cls(len(values), len(finite), float(low), float(high), float(finite.sum()))

    def __add__(self, other: "Extent") -> "Extent":
        return Extent(
            self.rows + other.rows,
            self.count + other.count,
            min(self.low, other.low),
            max(self.high, other.high),
            self.total + other.total,
        )

    @property
    def span(self) -> float:
        return self.high - self.low + 1
