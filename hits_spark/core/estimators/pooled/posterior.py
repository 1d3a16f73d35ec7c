"""The pooled fit: draws of every arm's linear predictor."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from hits_spark.core.arrays import Array, Matrix, sparse_origin
from hits_spark.core.estimators.intervals import Normal
from hits_spark.core.jit import kernel, subroutine
from hits_spark.core.outcomes.family import family_named
from hits_spark.core.regression.predictor import LinearPredictor
from hits_spark.core.regression.surface import Curve

_ROWS_AT_ONCE = 256  # so that their draws stay in the processor's cache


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
    curves: Sequence[Curve] = ()  # as in `Fit`
    competing: "Posterior | None" = None

    def effect(self, loadings: Matrix, pair: tuple[int, int]) -> tuple[Normal, Array]:
        """Each patient's effect, and (m, K) expected outcomes that are right up to a constant."""
        count = loadings.shape[0]
        outcomes, variance = np.empty((count, len(self.levels))), np.empty(count)
        for rows, draws in self._outcomes(loadings):
            _summarise(draws, *pair, outcomes[rows], variance[rows])
        return Normal(outcomes[:, pair[0]] - outcomes[:, pair[1]], variance), outcomes

    def effect_slopes(self, pair: tuple[int, int]) -> Array:
        """(p, draws), on the linear predictor's scale."""
        return self.slopes[:, pair[0]].astype(float) - self.slopes[:, pair[1]]

    def mean_predictor(self, arm: int) -> LinearPredictor:
        slopes = self.slopes[:, arm].mean(axis=1, dtype=float) / self.scale
        return LinearPredictor(float(self.levels[arm].mean()), self.centre, slopes)

    @property
    def causes(self) -> list["Posterior"]:
        return [self] if self.competing is None else [self, self.competing]

    def _outcomes(self, loadings: Matrix) -> Iterator[tuple[slice, Array]]:
        causes = (cause._predictors(loadings) for cause in self.causes)
        for (rows, draws), *rivals in zip(*causes, strict=True):
            for arm, curve in enumerate(self.curves):
                draws[:, arm] = curve([draws[:, arm], *(each[:, arm] for _, each in rivals)])
            if not self.curves:
                family_named(self.family).mean_in_place(draws)
            yield rows, draws

    def _predictors(self, loadings: Matrix) -> Iterator[tuple[slice, Array]]:
        """Some rows at a time, and the (rows, K, draws) draws of their linear predictors."""
        for start in range(0, loadings.shape[0], _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            if sparse.issparse(loadings):
                entries = loadings.indptr[start : rows.stop + 1], loadings.indices, loadings.data
                draws = _sparse_product(*entries, *self._sparse_form)
            else:
                standard = (loadings[rows] - self.centre) / self.scale
                draws = standard @ self._double_slopes + self.levels.ravel()
            yield rows, draws.reshape(-1, *self.levels.shape)

    @cached_property
    def _double_slopes(self) -> Array:
        return self.slopes.reshape(len(self.slopes), -1).astype(float)

    @cached_property
    def _sparse_form(self) -> tuple[Array, Array, Array, Array]:
        """Single precision halves what a row must fetch, and loses nothing near this origin."""
        origin, slopes = (
            sparse_origin(self.centre, self.scale),
            self.slopes.reshape(len(self.scale), -1),
        )
        levels = self.levels.ravel() + (origin - self.centre) / self.scale @ slopes
        return origin, self.scale, levels.astype(np.float32), slopes


@kernel
def _sparse_product(
    starts: Array,
    columns: Array,
    values: Array,
    origin: Array,
    scale: Array,
    levels: Array,
    slopes: Array,
) -> Array:
    """levels + (rows - origin) / scale @ slopes, for CSR rows and an origin that is mostly zero."""
    draws = np.empty((len(starts) - 1, len(levels)), np.float32)
    shifted, held = np.flatnonzero(origin), np.zeros(len(origin))
    for row in range(len(draws)):
        total = draws[row]
        for draw in range(len(levels)):
            total[draw] = levels[draw]
        for entry in range(starts[row], starts[row + 1]):
            column = columns[entry]
            if origin[column]:
                held[column] += values[entry]
            else:
                _add(total, np.float32(values[entry] / scale[column]), slopes[column])
        for column in shifted:
            _add(total, np.float32((held[column] - origin[column]) / scale[column]), slopes[column])
            held[column] = 0
    return draws


@subroutine
def _add(total: Array, times: np.float32, row: Array) -> None:
    for i in range(len(row)):
        total[i] += times * row[i]


@kernel
def _summarise(draws: Array, treated: int, control: int, means: Array, variance: Array) -> None:
    """Fill in each row's mean outcome under every arm, and the variance of its effect."""
    count = draws.shape[2]
    for row in range(len(draws)):
        for arm in range(draws.shape[1]):
            outcomes, total = draws[row, arm], 0.0

            for draw in range(count):
                total += outcomes[draw]
            means[row, arm] = total / count
        first, second = draws[row, treated], draws[row, control]
        effect, squares = means[row, treated] - means[row, control], 0.0
        for draw in range(count):
            squares += (first[draw] - second[draw] - effect) ** 2
        variance[row] = squares / (count - 1)
