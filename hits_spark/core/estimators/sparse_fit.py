"""A fit's estimates for sparse patients: the numbers of `Fit.estimate`, from the non-zeros."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from hits_spark.core.aggregates.columns import Columns
from hits_spark.core.arrays import (
    Array,
    Matrix,
    scale_rows,
    side_by_side,
    sparse_origin,
    subtract_row,
)
from hits_spark.core.estimators.sparse_arms import ExactArm, SparseArm, TolerantArm
from hits_spark.core.forms import bilinear_forms, quadratic_forms
from hits_spark.core.projection.ladder import Relaxation
from hits_spark.core.regression.arm import Arm, ArmEstimate
from hits_spark.core.settings import Settings
from hits_spark.core.status import Status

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
            status=_departs_from_constants(arm, design) * Status.UNSUPPORTED,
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


def _departs_from_constants(arm: Arm, design: Matrix) -> Array:
    """Which patients differ from the arm in a column that never varied there."""
    usual = arm.mean[arm.constant]
    gaps = subtract_row(design[:, arm.constant], usual).tocoo()
    departs = np.abs(gaps.data) > 1e-12 * np.abs(usual[gaps.col])
    return np.bincount(gaps.row[departs], minlength=design.shape[0]) > 0
