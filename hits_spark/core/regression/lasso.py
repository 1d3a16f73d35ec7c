"""The Lasso and least squares, from second moments alone."""

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import lasso_path

from hits_spark.checks.finding import finding, warn
from hits_spark.core.arrays import Array

# A column is left out of the refit when the others explain all but this share of its variance.
COLLINEAR = 1e-2
SINGULAR = 1e-10


@dataclass(frozen=True, eq=False)
class Regression:
    """A least-squares problem: `gram` is X'X / n, `cross` is X'y / n and `total` is y'y / n."""

    gram: Array
    cross: Array
    total: float
    units: Array | None = None  # of the penalty on each column: by default its standard deviation

    def mean_squared_error(self, coefficients: Array) -> float:
        used = np.flatnonzero(coefficients)
        b = coefficients[used]
        explained = b @ (2 * self.cross[used] - self.gram[np.ix_(used, used)] @ b)
        return max(float(self.total - explained), 0.0)

    def lasso(self, penalty: float, start: Array | None = None) -> Array:
        """Minimise b'Gb / 2 - c'b + penalty * sum_j units_j |b_j|."""
        if penalty == 0:
            return self.least_squares(self.independent(np.arange(len(self.cross)), SINGULAR))
        unit = np.sqrt(self.total)
        correlations = self.cross / (self._spread * unit) if unit else np.zeros_like(self.cross)
        if not unit or np.abs(correlations).max(initial=0) <= penalty / unit:
            return np.zeros_like(self.cross)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ConvergenceWarning)
            # Given the Gram matrix, scikit-learn reads only the shape of X and the norm of y.
            _, path, _ = lasso_path(
                np.zeros((1, len(self.cross)), order="F"),
                np.ones(1),
                alphas=[penalty / unit],
                precompute=self._scaled_gram,
                Xy=correlations,
                coef_init=None if start is None else start * self._spread / unit,
                check_input=False,
                tol=1e-9,
                max_iter=100_000,
            )
        if any(issubclass(warning.category, ConvergenceWarning) for warning in caught):
            warn(finding("lasso-not-converged"))
        # Rounding dust on the twin of a selected column is no selection.
        return np.where(np.abs(path[:, 0]) > 1e-12, path[:, 0], 0.0) * unit / self._spread

    def independent(self, columns: Array, tolerance: float = COLLINEAR) -> Array:
        """A well-conditioned subset of `columns`, by pivoted Cholesky."""
        if not columns.size:
            return columns
        spread = np.sqrt(np.diag(self.gram))
        columns = columns[spread[columns] > 0]
        block = self.gram[np.ix_(columns, columns)] / np.outer(spread[columns], spread[columns])
        # Ties go to the earlier column, and not to whichever rounding favours.
        block[np.diag_indices_from(block)] = 1 + 1e-12 * np.linspace(1, 0, len(columns))
        _, pivots, rank, _ = linalg.lapack.dpstrf(block, tol=tolerance)
        return np.sort(columns[pivots[:rank] - 1])

    def least_squares(self, columns: Array) -> Array:
        """Least squares on independent `columns`, with zeros elsewhere."""
        coefficients = np.zeros_like(self.cross)
        if columns.size:
            factor = linalg.cho_factor(self.gram[np.ix_(columns, columns)])
            coefficients[columns] = linalg.cho_solve(factor, self.cross[columns])
        return coefficients

    @cached_property
    def _spread(self) -> Array:
        spread = np.sqrt(np.diag(self.gram)) if self.units is None else self.units
        return np.where(spread > 0, spread, 1.0)

    @cached_property
    def _scaled_gram(self) -> Array:
        return np.ascontiguousarray(self.gram / np.outer(self._spread, self._spread))


def scaled_penalty(problem: Regression, level: float) -> float:
    """Sun and Zhang's scaled Lasso: the penalty that is `level` times its own residual spread."""
    noise, coefficients = np.sqrt(problem.total), None
    for _ in range(200):
        coefficients = problem.lasso(level * noise, coefficients)
        previous, noise = noise, np.sqrt(problem.mean_squared_error(coefficients))
        if previous - noise <= 1e-5 * previous or noise**2 < 1e-8 * problem.total:
            break
    return float(level * noise)


def cross_validated_penalty(
    splits: list[tuple[Regression, Regression, float]], penalties: Array
) -> float:
    """The best of falling `penalties`. A split is (training, held out, weight held out)."""
    fits: list[Array | None] = [None] * len(splits)
    errors: list[float] = []
    for penalty in penalties:
        error = 0.0
        for index, (training, held_out, weight) in enumerate(splits):
            fits[index] = fit = training.lasso(penalty, fits[index])
            error += weight * held_out.mean_squared_error(fit)
        errors.append(error)
        # The dense end of the path is slow, and by now it is only getting worse.
        if len(errors) - np.argmin(errors) > 5:
            break
    return float(penalties[np.argmin(errors)])
