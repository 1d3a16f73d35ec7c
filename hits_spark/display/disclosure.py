"""Keep small counts off the page, and out of reach of subtraction."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hits_spark.core.aggregates.histograms import runs_of_at_least
from hits_spark.core.arrays import Array


@dataclass(frozen=True)
class Counts:
    """Writes a page's counts. If any is too small to show, all the others are rounded."""

    least: int
    step: int = 1

    @classmethod
    def hiding(cls, counts: Iterable[int], least: int) -> "Counts":
        exact = cls(least)
        return cls(least, 2 * least) if any(map(exact.small, counts)) else exact

    def small(self, count: float) -> bool:
        return 0 < count < self.least

    def rounded(self, count: int) -> int:
        return (count + self.step // 2) // self.step * self.step

    def __call__(self, count: int) -> str:
        return f"<{self.least}" if self.small(count) else f"{self.rounded(count):,}"

    def share(self, count: int, total: int) -> str:
        """From the counts as they are shown, so that it tells no more than they do."""
        if self.small(count) or not total:
            return ""
        share = self.rounded(count) / self.rounded(total)
        return "<0.1%" if 0 < share < 0.001 else f"{share:.1%}"

    def percent(self, share: float, patients: int) -> str:
        """In whole percent, and at either end too coarse to count a few patients by."""
        finest, percent = min(50, math.ceil(100 * self.least / patients)), 100 * share
        if 1e-9 < percent < finest:
            return f"under {finest}%"
        return f"over {100 - finest}%" if 1e-9 < 100 - percent < finest else f"{percent:.0f}%"


def merged_bars(edges: Array, bars: Array, least: int) -> pd.DataFrame:
    """A histogram whose bars are widened until each holds `least` patients or more."""
    starts = runs_of_at_least(bars, least)
    return pd.DataFrame(
        {
            "left": edges[starts],
            "right": np.append(edges[starts[1:]], edges[-1]),
            "patients": np.add.reduceat(bars, starts).astype(int),
        }
    )
