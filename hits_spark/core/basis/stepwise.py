"""Stepwise selection of columns for all arms at once, by sweeping their moments."""

from collections.abc import Iterable, Sequence

import numpy as np

from hits_spark.core.aggregates.moments import Moments
from hits_spark.core.arrays import Array
from hits_spark.core.regression.predictor import LinearPredictor

_COLLINEAR = 1e-3
_OVERLAP = 0.1


class Stepwise:
    """A column's worth is its likelihood-ratio statistic, summed over the arms."""

    def __init__(self, arms: Sequence[Moments]) -> None:
        self._arms = arms
        self._scales = [np.sqrt(np.where(sums.variance > 0, sums.variance, 1)) for sums in arms]
        self._swept = np.array(
            [
                sums.scatter / sums.weight / np.outer(s, s)
                for sums, s in zip(arms, self._scales, strict=True)
            ]
        )
        self._sizes = np.array([[sums.effective_count] for sums in arms])
        self._inside = np.zeros((len(arms), len(arms[0].mean) - 1), bool)

    @property
    def chosen(self) -> Array:
        return np.logical_or.reduce(self._inside)

    def select(self, start: Iterable[int], thresholds: Array, limited: Array, limit: int) -> None:
        """Add columns worth more than their threshold, with at most `limit` of the `limited`."""
        for column in start:
            self._toggle(column)
        for _ in range(4 * len(thresholds)):
            surplus, chosen = self._worth() - thresholds, self.chosen
            crowded = limited & ((chosen & limited).sum() >= limit)
            if (surplus[chosen] < 0).any():
                self._toggle(int(np.argmin(np.where(chosen, surplus, np.inf))))
            elif (surplus[~chosen & ~crowded] > 0).any() and chosen.sum() < self._sizes.min() / 4:
                # Rounded, so that of two equal columns the earlier wins on every engine.
                self._toggle(int(np.argmax(np.where(chosen | crowded, -np.inf, surplus.round(6)))))
            else:
                return

    def predictors(self) -> list[LinearPredictor]:
        """Each arm's least-squares fit on the chosen columns."""
        return [
            LinearPredictor(
                sums.mean[-1], sums.mean[:-1], inside * swept[:-1, -1] * scale[-1] / scale[:-1]
            )
            for sums, swept, scale, inside in zip(
                self._arms, self._swept, self._scales, self._inside, strict=True
            )
        ]

    def _worth(self) -> Array:
        pivots = np.abs(np.diagonal(self._swept, axis1=1, axis2=2)[:, :-1])
        # What one arm barely sees, it could only extrapolate to the other's patients.
        unexplained = pivots * np.array([sums.variance[:-1] for sums in self._arms])
        shared = unexplained.min(axis=0) > _OVERLAP * unexplained.max(axis=0)
        usable = np.where(self.chosen, self._inside, (pivots > _COLLINEAR) & shared)
        share = usable * self._swept[:, :-1, -1] ** 2 / np.maximum(pivots, _COLLINEAR)
        share /= np.maximum(self._swept[:, -1:, -1], 1e-12)
        ratio = np.where(self._inside, np.log1p(share), -np.log1p(-np.minimum(share, 1 - 1e-9)))
        return (self._sizes * ratio).sum(axis=0)

    def _toggle(self, column: int) -> None:
        """Sweep a column in, where it is not collinear, or back out."""
        leaving = self.chosen[column]
        for swept, inside in zip(self._swept, self._inside, strict=True):
            pivot, row = swept[column, column], swept[column].copy()
            if inside[column] if leaving else pivot > _COLLINEAR:
                swept -= np.outer(row, row / pivot)
                swept[column] = swept[:, column] = row / abs(pivot)
                swept[column, column] = -1 / pivot
                inside[column] = not leaving
