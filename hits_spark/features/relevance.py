"""How much each of very many columns has to do with the outcome or the treatment.

It takes a few sums for each column, and products only among the few that are adjusted for.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg, sparse

from hits_spark.core.aggregates.cohort import Cohort, Rows
from hits_spark.core.aggregates.moments import Moments
from hits_spark.core.aggregates.totals import Totals, section
from hits_spark.core.arrays import Array, side_by_side
from hits_spark.errors import HITSError


@dataclass(frozen=True, eq=False)
class Adjustment:
    """Least squares of each arm's indicator, and then of the outcome, on a few `columns`."""

    columns: Array
    slopes: Array  # (columns, arms + 1)

    @classmethod
    def none(cls, arms: int) -> "Adjustment":
        return cls(np.zeros(0, int), np.zeros((0, arms + 1)))

    @classmethod
    def of(cls, cohort: Cohort, columns: Array, arms: int) -> "Adjustment":
        totals = cohort.total(partial(_moments, columns, arms), "Adjusting the screen")
        scatter, count = totals["joint"].scatter, len(columns)
        scale = np.sqrt(np.diag(scatter)) + (np.diag(scatter) == 0)
        # The ridge is for columns that are constant, or that add up to another.
        unit = scatter / np.outer(scale, scale) + 1e-8 * np.eye(len(scale))
        of_arms = linalg.solve(unit[:count, :count], unit[:count, count:-1])
        of_outcome = linalg.solve(unit[:-1, :-1], unit[:-1, -1])[:count]
        slopes = np.column_stack([of_arms, of_outcome]) * scale[count:] / scale[:count, None]
        return cls(columns, slopes)

    def residuals(self, rows: Rows) -> Array:
        targets = _targets(rows, self.slopes.shape[1] - 1)
        return targets - rows.design[:, self.columns] @ self.slopes


@dataclass(frozen=True, eq=False)
class Relevance:
    """By column, the size of three z statistics."""

    outcome: Array  # with one slope for all arms
    treatment: Array
    modifier: Array  # of the arms' slopes differing
    carriers: Array  # (arms, columns)

    @classmethod
    def of(cls, cohort: Cohort, adjustment: Adjustment) -> "Relevance":
        totals = cohort.total(partial(_sums, adjustment), "Screening the codes")
        if not (arms := sorted(section(totals, "columns"))):
            raise HITSError(f"No row is left to screen: {', '.join(totals['left_out'])}.")
        x, xx, carriers = np.stack([totals["columns", arm] for arm in arms], axis=1)
        w, ww = np.stack([totals["weights", arm] for arm in arms], axis=1)[..., None]
        r, rr, rrr = np.stack([totals["residuals", arm] for arm in arms], axis=1)[..., None]
        xr = np.stack([totals["products", arm] for arm in arms])  # (arms, targets, columns)
        size = w.sum() ** 2 / ww.sum()

        within, cross = xx - x**2 / w, xr[:, -1] - x * r[:, -1] / w
        noise = (rr[:, -1] - r[:, -1] ** 2 / w).sum() / size
        pooled = _ratio(cross.sum(axis=0) ** 2, within.sum(axis=0) * noise)
        separate = _ratio(cross**2, within * noise).sum(axis=0)

        x, xx, w, r, rr, rrr, xr = (sums.sum(axis=0) for sums in (x, xx, w, r, rr, rrr, xr))
        of_arms = _ratio(size * (xr - x * r / w) ** 2, (xx - x**2 / w) * (rr - r**2 / w))[:-1]
        mean, variance = r / w, rr / w - (r / w) ** 2
        skew = _ratio(rrr / w - 3 * mean * variance - mean**3, variance.clip(0) ** 1.5)
        return cls(
            _tempered(pooled, skew[-1], carriers.sum(axis=0)),
            _tempered(of_arms, skew[:-1], carriers.sum(axis=0)).max(axis=0),
            _tempered((separate - pooled).clip(0), skew[-1], carriers.min(axis=0)),
            carriers,
        )


def _targets(rows: Rows, arms: int) -> Array:
    return np.column_stack([rows.arm[:, None] == np.arange(arms), rows.outcome])


def _moments(columns: Array, arms: int, rows: Rows) -> Totals:
    """Runs on an executor."""
    rows = rows.where(rows.weight > 0)
    if not len(rows.arm):
        return {}
    joint = side_by_side([rows.design[:, columns], _targets(rows, arms)])
    return {"joint": Moments.of(joint, rows.weight)}


def _sums(adjustment: Adjustment, rows: Rows) -> Totals:
    """Runs on an executor."""
    totals: Totals = {}
    for arm, members in rows.by_arm():
        x, r, w = sparse.csr_matrix(members.design), adjustment.residuals(members), members.weight
        carriers = np.bincount(x.indices[x.data != 0], minlength=x.shape[1])
        totals["columns", arm] = np.array([w @ x, w @ x.multiply(x), carriers])
        totals["weights", arm] = np.array([w.sum(), w @ w])
        totals["residuals", arm] = np.array([w @ r, w @ r**2, w @ r**3])
        totals["products", arm] = (r.T * w) @ x
    return totals


def _tempered(square: Array, skew: Array, carriers: Array) -> Array:
    """A z for Bennett's tail, not the normal's: one rare event among five carriers is no sign."""
    excess = np.maximum(np.sqrt(square / carriers.clip(1)) * np.abs(skew), 1e-4)
    return np.sqrt(square * 2 * ((1 + excess) * np.log1p(excess) - excess) / excess**2)


def _ratio(above: Array, below: Array) -> Array:
    """Zero for a constant column."""
    return np.divide(above, below, out=np.zeros_like(above), where=below > 1e-9 * np.abs(above))
