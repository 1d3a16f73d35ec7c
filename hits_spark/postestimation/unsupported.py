"""The patients whom an arm cannot speak for, and why. Runs on an executor."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hits_spark.core.arrays import Array, Matrix, dense
from hits_spark.core.estimators.fit import Fit
from hits_spark.core.regression.arm import ArmEstimate
from hits_spark.core.status import SUPPORTED, Status
from hits_spark.features.encoding import Encoding, Numbers
from hits_spark.features.readings import read_columns
from hits_spark.tables.batch import Batch

_UNREADABLE, _NEW = "a value cannot be read", "the fit never met this value"
_ROWS_AT_ONCE = 1024


def within_support(fitted: Fit, arm: int, design: Matrix, estimate: ArmEstimate) -> ArmEstimate:
    """`estimate` is of patients, one for each row of `design`."""
    if (support := fitted.support) is None:
        return estimate
    beyond = support.lacks(arm, design) | support.impossible(estimate.value, estimate.variance)
    return replace(estimate, status=np.maximum(estimate.status, beyond * Status.UNSUPPORTED))


def within_horizon(fitted: Fit, outcomes: Array) -> Array:
    """An expected time is no less than zero, and no more than the horizon."""
    if fitted.support is None or fitted.support.horizon is None:
        return outcomes
    return outcomes.clip(0, fitted.support.horizon)


@dataclass(frozen=True, eq=False)
class Reasons:
    """Adds the reason for a status, and the column behind it. Both are null for a sound row."""

    fitted: Fit
    encoding: Encoding
    arms: dict[int, str]  # those that the status is of
    suffixes: Sequence[str] = ("_reason", "_reason_column")

    def __call__(self, batch: Batch, status: Array) -> dict[str, Array]:
        reason, column = np.full((2, len(batch)), None)
        flagged = ~np.isin(status, SUPPORTED)
        if flagged.any():
            rows, batch = np.flatnonzero(flagged), batch.where(flagged)
            timed = self.fitted.support is not None and self.fitted.support.horizon is not None
            reason[rows] = "an arm has nobody with this combination of values" + (
                ", or the expected time is outside the horizon" * timed
            )
            causes = [*self._beyond_the_arms(batch), *self._not_encoded(batch)]
            # Where several apply, the one that comes later is the more basic.
            for text, applies, names in sorted(causes, key=lambda cause: cause[0] == _UNREADABLE):
                reason[rows[applies]] = text
                column[rows[applies]] = np.broadcast_to(names, len(rows))[applies]
        return dict(zip(self.suffixes, (reason, column), strict=True))

    def _beyond_the_arms(self, batch: Batch) -> Iterator[tuple[str, Array, Array]]:
        design, support = self.encoding.encode(batch).design, self.fitted.support
        names = np.array(self.encoding.names, object)
        for index, name in self.arms.items():
            culprit = self._never_varied(index, design)
            if support is not None:
                culprit = np.where(culprit < 0, support.gap_column(index, design), culprit)
            yield f"arm {name} has nobody with such a value", culprit >= 0, names[culprit]
        if support is not None:
            culprit = support.far_column(design)
            yield "the value is far outside the cohort", culprit >= 0, names[culprit]

    def _never_varied(self, index: int, design: Matrix) -> Array:
        """For each row, a column in which it differs from all the arm's patients, or -1."""
        arm, culprit = self.fitted.arms[index], np.full(design.shape[0], -1)
        for start in range(0, len(culprit) if arm.constant.size else 0, _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            values = dense(design[rows][:, arm.constant])
            differs = ~np.isclose(values, arm.mean[arm.constant], rtol=1e-12, atol=0)
            culprit[rows] = np.where(differs.any(axis=1), arm.constant[differs.argmax(axis=1)], -1)
        return culprit

    def _not_encoded(self, batch: Batch) -> Iterator[tuple[str, Array, Array]]:
        rules, selection = self.encoding.rules, batch.selection
        present = {*selection.numbers, *selection.labels, *selection.vectors}
        for block in self.encoding.blocks:
            if isinstance(block, Numbers) and block.layout == "columns":
                block = block.keeping(np.array([key in present for key in block.keys]))
                if names := list(map(str, block.keys)):
                    values = read_columns(batch, names, rules).values
                    new = np.isnan(values) & ~np.isin(np.arange(len(names)), block.indicated)
                    causes = {"it was never missing in the fit": new, _UNREADABLE: np.isinf(values)}
                    for text, cells in causes.items():
                        yield text, cells.any(axis=1), np.array(names, object)[cells.argmax(axis=1)]
            elif block.column in present:
                encoded, name = block.encode(batch, rules), np.array(block.column, object)
                yield from ((_NEW, encoded.unseen, name), (_UNREADABLE, encoded.invalid, name))
