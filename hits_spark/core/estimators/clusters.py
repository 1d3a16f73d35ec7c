"""How many independent patients a clustered arm is worth."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hits_spark.core.aggregates.cohort import Rows
from hits_spark.core.aggregates.columns import Columns
from hits_spark.core.aggregates.totals import Totals
from hits_spark.core.arrays import (
    Array,
    Matrix,
    dense,
    scale_rows,
    sparse_origin,
    subtract_row,
    sum_by,
)


@dataclass(frozen=True, eq=False)
class DesignEffect:
    """One pass, on whole clusters: the variance of X'y by cluster, over that by patient.

    It sets the penalty and `lam`, so that a repeated patient is not taken for new evidence.
    """

    outcome_means: Sequence[float]
    columns: Columns

    def __call__(self, rows: Rows) -> Totals:
        mean, scale = self.columns.mean, self.columns.scale
        origin = sparse_origin(mean, scale)
        precision = np.divide(1, scale**2, out=np.zeros_like(scale), where=scale > 0)
        totals: Totals = {}
        for arm, members in rows.by_arm():
            assert members.cluster is not None
            residual = members.weight * (members.outcome - self.outcome_means[arm])
            scores = scale_rows(subtract_row(members.design, origin), residual)
            sums = sum_by(members.cluster, scores), sum_by(members.cluster, residual)
            by_cluster = _centred_squares(*sums, mean - origin) @ precision
            by_patient = _centred_squares(scores, residual, mean - origin) @ precision
            totals["design_effect", arm] = np.array([by_cluster, by_patient, len(sums[1])])
        return totals

    @staticmethod
    def finish(totals: Totals, arm: int) -> tuple[float, int]:
        """The arm's design effect, at least 1, and its number of clusters."""
        by_cluster, by_patient, clusters = totals["design_effect", arm]
        return max(1.0, by_cluster / by_patient if by_patient else 1.0), int(clusters)


def _centred_squares(scores: Matrix, residual: Array, centre: Array) -> Array:
    """Column sums of (scores - residual centre')^2, without filling a sparse matrix in."""
    squares = scores.multiply(scores) if sparse.issparse(scores) else scores**2
    raw = np.asarray(dense(squares.sum(axis=0))).ravel()
    return raw - 2 * centre * (scores.T @ residual) + centre**2 * (residual @ residual)
