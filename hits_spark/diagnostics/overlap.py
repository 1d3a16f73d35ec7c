"""Whether the arms hold comparable patients: how they lie along the propensity."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.metrics import roc_auc_score

from hits_spark.core.aggregates.cohort import Cohort, Rows
from hits_spark.core.aggregates.totals import Totals
from hits_spark.core.arrays import Array
from hits_spark.core.nuisance.propensity import fit_propensity
from hits_spark.core.regression.predictor import LinearPredictor
from hits_spark.diagnostics.grid import Grid
from hits_spark.display.disclosure import merged_bars

# A patient is poorly matched if their odds of treatment are this many times the cohort's, or
# less by as much. With equal arms, that is a propensity outside 0.05 to 0.95.
ODDS_RATIO = 19
TOLERATED = 0.1  # of patients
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


@dataclass(frozen=True, eq=False)
class OverlapCheck:
    pair: tuple[int, int]
    log_odds: LinearPredictor
    grid = Grid(0.0, 0.1)

    @classmethod
    def of(cls, cohort: Cohort, pair: tuple[int, int]) -> "OverlapCheck | None":
        log_odds = fit_propensity(cohort, pair)
        return None if log_odds is None else cls(pair, log_odds)

    def __call__(self, rows: Rows) -> Totals:
        """Runs on an executor."""
        index = self.log_odds(rows.design)
        members = [rows.arm == arm for arm in self.pair]
        weights = [rows.sampling_weight * in_arm for in_arm in members]
        return {"overlap": self.grid.sums(index, *members, *weights, index, np.ones(len(index)))}

    def finish(self, totals: Totals, min_count: int) -> Overlap | None:
        """None if the pass met too few patients of either arm."""
        sums = totals["overlap"][totals["overlap"][:, :2].any(axis=1)]
        counts, weights, index = sums[:, :2], sums[:, 2:4], sums[:, 4] / sums[:, 5]
        if counts.sum(axis=0).min() < min_count:
            return None
        weights = weights * counts.sum() / weights.sum()
        shift, propensity = index - np.log(np.divide(*weights.sum(axis=0))), expit(index)
        treated = np.tile([1, 0], len(index))
        return Overlap(
            [_histogram(propensity, in_arm, min_count) for in_arm in counts.T],
            float(roc_auc_score(treated, np.repeat(index, 2), sample_weight=weights.ravel())),
            float(weights[np.abs(shift) > np.log(ODDS_RATIO)].sum() / weights.sum()),
            int(counts.sum()),
        )


def _histogram(propensity: Array, patients: Array, least: int) -> pd.DataFrame:
    bars = np.histogram(propensity, _EDGES, weights=patients)[0]
    first, last = np.flatnonzero(bars)[[0, -1]]
    return merged_bars(_EDGES[first : last + 2], bars[first : last + 1], least)
