"""A fit's estimates for sparse patients: the numbers of `Fit.estimate`, from the non-zeros.

A patient is the sparse row z = (1, design - origin), and their standardised loading is z times a
fixed matrix. Each kind of arm gives a patient a sparse row of `features`, which times its fixed
`basis` is their influence. So a robust variance is a quadratic form in a matrix that is made once.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hits_spark.core.aggregates.moments import Columns
from hits_spark.core.arrays import (
    Array,
    Matrix,
    dense,
    row_dots,
    scale_rows,
    side_by_side,
    sparse_origin,
    subtract_row,
)
from hits_spark.core.forms import bilinear_forms, quadratic_forms
from hits_spark.core.projection import direct
from hits_spark.core.projection.ladder import Relaxation
from hits_spark.core.projection.sparse_rows import SparseProjector
from hits_spark.core.regression.arm import Arm, ArmEstimate
from hits_spark.core.settings import Settings
from hits_spark.core.status import Status

# Below this pivot of the Gram matrix, a form in its inverse would lose too many digits.
_LEAST_PIVOT = 1e-7
_MOST_NULL = 200  # dimensions, each of which costs a number for every patient


class Features(NamedTuple):
    rows: Matrix
    spread: Array  # v'Gv
    solved: Array  # where these are right; the other patients need a dense solver


class SparseArm(ABC):
    def __init__(self, arm: Arm, origin: Array) -> None:
        self.arm, self.gram = arm, arm.projector.gram
        self.centre = (arm.mean - origin)[arm.live] / arm.scale
        entries = 1 / arm.scale, (arm.live, np.arange(len(arm.live)))
        scaling = sparse.csr_matrix(entries, (len(origin), len(arm.live)))
        self.loading = sparse.vstack([sparse.csr_matrix(-self.centre), scaling], format="csr")

    @abstractmethod
    def features(self, z: Matrix) -> Features: ...

    @abstractmethod
    def basis(self) -> Matrix:
        """From features to v, the direction with the noise of the refit."""

    @property
    @abstractmethod
    def correction(self) -> Array:
        """From features to what debiasing adds to the estimate."""

    def influence(self) -> Matrix:
        """From features, of which the first is 1, to `ArmEstimate.influence`."""
        basis = self.basis()
        return side_by_side([np.eye(basis.shape[0], 1), basis])


class ExactArm(SparseArm):
    """With lam = 0 the direction is inv(G) x, so the features are z itself."""

    @property
    def is_usable(self) -> bool:
        dropped, pivots = self.gram.basis.dropped, self.gram.basis.factor.diagonal() ** 2
        return len(dropped) <= _MOST_NULL and pivots.min() > _LEAST_PIVOT

    def features(self, z: Matrix) -> Features:
        return Features(z, quadratic_forms(z, self._spread), self._in_range(z))

    def _in_range(self, z: Matrix) -> Array:
        missed = np.abs(z @ self._unreachable).max(axis=1, initial=0)
        if not missed.any():
            return np.ones(z.shape[0], bool)
        scaled = z[:, 1:] @ self.loading[1:]
        squares = np.ravel(scaled.power(2).sum(axis=1)) - 2 * (scaled @ self.centre)
        length = np.sqrt(np.maximum(squares + self.centre @ self.centre, 0))
        return missed <= direct.IN_RANGE / 2 * length

    def basis(self) -> Array:
        return self._directions

    @cached_property
    def _spread(self) -> Array:
        return self.loading @ self._directions.T

    @cached_property
    def correction(self) -> Array:
        return self._directions @ self.arm.residual_cross

    @cached_property
    def _directions(self) -> Array:
        return self.loading @ direct.inverse(self.gram)

    @cached_property
    def _unreachable(self) -> Array:
        return self.loading @ direct.null_vectors(self.gram)


class TolerantArm(SparseArm):
    """With lam > 0 the direction is y times the same matrix as z, for a y that is often sparse.

    The features are the part of z that the refit uses, and then y.
    """

    def __init__(self, arm: Arm, origin: Array, tol: float, relaxation: Relaxation) -> None:
        super().__init__(arm, origin)
        self._projector = SparseProjector(self.gram, self.centre, arm.lam, tol, relaxation)
        self._refitted = np.append(0, 1 + arm.live[arm.refitted])
        # On the refitted columns A: from the part of z to x, from y to Gu, and inv(G_AA).
        self._to_x = dense(self.loading[self._refitted][:, arm.refitted])
        self._to_image = self.loading @ arm.gram[:, arm.refitted]
        self._inverse = arm.refit_inverse

    def features(self, z: Matrix) -> Features:
        arm, scaling = self.arm, self.loading[1:]
        weights, multiple, variance, solved = self._projector.solve(z[:, 1:] @ scaling)
        entries = weights.data * arm.scale[weights.indices], 1 + arm.live[weights.indices]
        y = scale_rows(z, multiple) + sparse.csr_matrix((*entries, weights.indptr), z.shape)
        used = z[:, self._refitted]
        x, image = used @ self._to_x, y @ self._to_image
        spread = variance + row_dots((x - image) @ self._inverse, x + image)
        return Features(side_by_side([used, y]), spread, solved)

    def basis(self) -> Matrix:
        """As in `Arm`, v = u + inv(G_AA) (x - Gu)_A."""
        place = sparse.eye(len(self.centre), format="csr")[self.arm.refitted]
        of_x, of_u = (sparse.csr_matrix(to @ self._inverse) for to in (self._to_x, self._to_image))
        return sparse.vstack([of_x @ place, self.loading - of_u @ place], format="csr")

    @cached_property
    def correction(self) -> Array:
        return np.append(np.zeros(len(self._refitted)), self.loading @ self.arm.residual_cross)


# The matrices cost as much as scoring this many patients a column densely.
_WORTHWHILE = 0.5


class SparseFit:
    """Its matrices are made on first use and kept. A pickle holds none of them."""

    def __init__(
        self,
        arms: Sequence[Arm],
        meat: dict[tuple[int, int], Array],
        columns: Columns,
        settings: Settings,
        relaxation: Relaxation,
    ) -> None:
        self._arguments = arms, meat, columns, settings, relaxation
        self._arms, self._meat, self._columns, self._settings, self._relaxation = self._arguments
        self._origin = sparse_origin(columns.mean, columns.scale)
        self._prepared: dict[int, SparseArm | None] = {}
        self._forms: dict[tuple[int, int], Array] = {}
        self._asked = 0

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return type(self), self._arguments

    def is_worthwhile(self, patients: int) -> bool:
        """Whether these patients, with those before them, repay the matrices."""
        self._asked += patients
        return self._asked >= _WORTHWHILE * len(self._origin)

    def estimate(self, index: int, design: Matrix) -> tuple[ArmEstimate, Array] | None:
        """With the model-based variance, and which rows it holds for. None if it holds for none.

        Its `influence` is the arm's features, which only `robust_covariance` understands.
        """
        arm, prepared = self._arms[index], self._arm(index)
        if prepared is None:
            return None
        z = side_by_side([np.ones((design.shape[0], 1)), subtract_row(design, self._origin)])
        features, spread, solved = prepared.features(z)
        # Whether a patient splits two columns that never differed is for the dense rule to say.
        solved[(abs(z @ self._twin_gaps) > 1e-5).nonzero()[0]] = False
        if not solved.any():
            return None
        fitted, lasso = (z @ (prepared.loading @ b) for b in (arm.coefficients, arm.lasso))
        estimate = ArmEstimate(
            value=arm.outcome_mean + fitted + features @ prepared.correction,
            plugin=arm.outcome_mean + lasso,
            variance=arm.noise / arm.size * (1 + spread),
            influence=features,
            lam=np.full(len(solved), arm.lam),
            status=(arm.unseen_column(design) >= 0) * Status.UNSUPPORTED,
        )
        return estimate, solved

    def robust_covariance(self, pair: tuple[int, int], first: Matrix, second: Matrix) -> Array:
        """Of two arms' estimates, or of one arm's with itself, from their features."""
        if pair not in self._forms:
            left, right = (self._usable(index).influence() for index in pair)
            half = left @ self._meat[pair]
            symmetric = pair[0] == pair[1] and not sparse.issparse(right)
            form = _upper_product(half, right) if symmetric else half @ right.T
            self._forms[pair] = np.ascontiguousarray(form)
        if pair[0] == pair[1]:
            return quadratic_forms(first, self._forms[pair])
        return bilinear_forms(first, self._forms[pair], second)

    def _arm(self, index: int) -> SparseArm | None:
        if index not in self._prepared:
            arm, settings = self._arms[index], self._settings
            prepared: SparseArm | None = None
            if len(arm.live) and arm.kept_rows is None and 0 < arm.lam < 1:
                prepared = TolerantArm(arm, self._origin, settings.tol, self._relaxation)
            elif len(arm.live) and arm.kept_rows is None and arm.lam == 0:
                exact = ExactArm(arm, self._origin)
                prepared = exact if exact.is_usable else None
            self._prepared[index] = prepared
        return self._prepared[index]

    def _usable(self, index: int) -> SparseArm:
        prepared = self._prepared[index]
        assert prepared is not None
        return prepared

    @cached_property
    def _twin_gaps(self) -> Matrix:
        """From z to each standardised copy less its original."""
        columns, copies = self._columns, np.flatnonzero(~self._columns.distinct)
        identity = sparse.eye(len(self._origin), format="csr")
        originals = columns.twin[copies]
        gaps = scale_rows(identity[copies], 1 / columns.scale[copies]) - scale_rows(
            identity[originals], columns.twin_sign[copies] / columns.scale[originals]
        )
        level = gaps @ (self._origin - columns.mean)
        return side_by_side([np.where(np.abs(level) > 1e-9, level, 0)[:, None], gaps]).T.tocsr()


def _upper_product(left: Array, right: Array) -> Array:
    """`left @ right.T`, but for the blocks below the diagonal."""
    product = np.zeros((len(left),) * 2)
    for start in range(0, len(left), 256):
        block = slice(start, start + 256)
        product[block, start:] = left[block] @ right[start:].T
    return product
