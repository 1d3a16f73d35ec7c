"""The pooled fit: draws of every arm's linear predictor."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from hits_spark.core.arrays import Array, Matrix, row_dots, sparse_origin, subtract_row
from hits_spark.core.estimators.intervals import Normal
from hits_spark.core.regression.predictor import LinearPredictor

_ROWS_AT_ONCE = 128  # so that their draws stay in the processor's cache


@dataclass(frozen=True, eq=False)
class Posterior:
    """For a linear model the arms are measured from the first, as only differences are wanted."""

    family: str
    centre: Array  # (p,)
    scale: Array  # (p,), positive
    levels: Array  # (K, draws), at the centre
    slopes: Array  # (p, K, draws), for a change of one `scale`
    jumped: Array  # (K, p): the chance that the column acts on this arm by a jump of its own
    monte_carlo_error: float  # of a typical patient's effect, in its standard errors

    def effect(self, loadings: Matrix, pair: tuple[int, int]) -> tuple[Normal, Array]:
        """Each patient's effect, and (m, K) expected outcomes that are right up to a constant."""
        count = loadings.shape[0]
        outcomes, variance = np.empty((count, len(self.levels))), np.empty(count)
        rows, levels, slopes = self._prepared(loadings)
        for start in range(0, count, _ROWS_AT_ONCE):
            chunk = slice(start, start + _ROWS_AT_ONCE)
            draws = (rows[chunk] @ slopes).reshape(-1, *levels.shape)
            draws += levels
            draws = _risks(draws) if self.family == "binomial" else draws
            outcomes[chunk] = draws.mean(axis=2)
            effects = draws[:, pair[0]] - draws[:, pair[1]]
            effects -= effects.mean(axis=1, keepdims=True)
            variance[chunk] = row_dots(effects, effects) / (effects.shape[1] - 1)
        return Normal(outcomes[:, pair[0]] - outcomes[:, pair[1]], variance), outcomes

    def effect_slopes(self, pair: tuple[int, int]) -> Array:
        """(p, draws), on the linear predictor's scale."""
        return self.slopes[:, pair[0]].astype(float) - self.slopes[:, pair[1]]

    def mean_predictor(self, arm: int) -> LinearPredictor:
        slopes = self.slopes[:, arm].mean(axis=1, dtype=float) / self.scale
        return LinearPredictor(float(self.levels[arm].mean()), self.centre, slopes)

    def _prepared(self, loadings: Matrix) -> tuple[Matrix, Array, Array]:
        origin, levels = self._sparse_origin
        slopes = self.slopes.reshape(len(self.slopes), -1)
        if not sparse.issparse(loadings):
            return (loadings - self.centre) / self.scale, self.levels, self._double_slopes
        # Single precision halves what a sparse row must fetch, and loses nothing near the origin.
        rows = sparse.csr_matrix(subtract_row(loadings, origin))
        values = (rows.data / self.scale[rows.indices]).astype(np.float32)
        return sparse.csr_matrix((values, rows.indices, rows.indptr), rows.shape), levels, slopes

    @cached_property
    def _double_slopes(self) -> Array:
        return self.slopes.reshape(len(self.slopes), -1).astype(float)

    @cached_property
    def _sparse_origin(self) -> tuple[Array, Array]:
        origin = sparse_origin(self.centre, self.scale)
        levels = self.levels + np.tensordot((origin - self.centre) / self.scale, self.slopes, 1)
        return origin, levels.astype(np.float32)


def _risks(log_odds: Array) -> Array:
    """In place, and several times quicker than scipy's `expit`."""
    with np.errstate(over="ignore"):
        odds_against = np.exp(np.negative(log_odds, out=log_odds), out=log_odds)
    odds_against += 1
    return np.reciprocal(odds_against, out=odds_against)
