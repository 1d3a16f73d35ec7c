"""Whether the arms hold comparable patients: how they lie along the propensity."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

from hits_spark.core.aggregates.cohort import FOLDS, Rows
from hits_spark.core.aggregates.histograms import Grid
from hits_spark.core.arrays import Array
from hits_spark.core.nuisance.doubly_robust import ArmScores
from hits_spark.display.disclosure import merged_bars

# A patient is poorly matched if their odds of treatment are this many times the cohort's, or
# less by as much. With equal arms, that is a propensity outside 0.05 to 0.95.
ODDS_RATIO = 19
TOLERATED = 0.1  # of patients
_GRID = Grid(0.0, 0.1, 4000, 7.0)  # of the log odds
_EDGES = np.linspace(0, 1, 41)


@dataclass(frozen=True, eq=False)
class Overlap:
    histograms: list[pd.DataFrame]  # of the treated and the control: left, right, patients
    c_statistic: float
    poorly_matched: float  # the share of patients, in the sample's weights
    patients: int

    @property
    def is_poor(self) -> bool:
        return self.poorly_matched > TOLERATED

    @staticmethod
    def sums(scores: ArmScores, pair: tuple[int, int], rows: Rows) -> Array:
        """(folds, bins, amounts). Runs on an executor."""
        index = np.subtract(*np.log(scores.propensity[:, pair].clip(1e-12)).T)
        members = [scores.arm == arm for arm in pair]
        weights = [rows.sampling_weight * in_arm for in_arm in members]
        amounts = np.array([*members, *weights, index, np.ones(len(index))])
        return np.array([_GRID.sums(index, *amounts * (rows.fold == k)) for k in range(FOLDS)])

    @classmethod
    def of(cls, by_fold: Array, min_count: int) -> "Overlap | None":
        """None if the pass met too few patients of either arm."""
        sums = by_fold.sum(axis=0)
        sums = sums[sums[:, :2].any(axis=1)]
        counts, weights, index = sums[:, :2], sums[:, 2:4], sums[:, 4] / sums[:, 5]
        if counts.sum(axis=0).min() < min_count:
            return None
        weights = weights * counts.sum() / weights.sum()
        shift, propensity = index - np.log(np.divide(*weights.sum(axis=0))), expit(index)

        return cls(
            [_histogram(propensity, in_arm, min_count) for in_arm in counts.T],
            _c_statistic(by_fold[..., 2], by_fold[..., 3]),
            float(weights[np.abs(shift) > np.log(ODDS_RATIO)].sum() / weights.sum()),
            int(counts.sum()),
        )


def _c_statistic(treated: Array, control: Array) -> float:
    """Within folds: a fold with more treated patients has a model that was fitted on fewer."""
    pairs = treated.sum(axis=1) @ control.sum(axis=1)
    below = np.cumsum(control, axis=1) - control / 2
    return float((treated * below).sum() / pairs) if pairs else 0.5


def _histogram(propensity: Array, patients: Array, least: int) -> pd.DataFrame:
    bars = np.histogram(propensity, _EDGES, weights=patients)[0]
    first, last = np.flatnonzero(bars)[[0, -1]]
    return merged_bars(_EDGES[first : last + 2], bars[first : last + 1], least)
