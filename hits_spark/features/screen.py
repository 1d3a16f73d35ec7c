"""Of more codes than a design can hold, keep those most related to the outcome or treatment."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import linalg, sparse

from hits_spark.core.aggregates.cohort import Cohort, Rows, Totals, section
from hits_spark.core.aggregates.moments import Moments
from hits_spark.core.arrays import Array, side_by_side
from hits_spark.errors import HITSError
from hits_spark.features.encoding import Category, Encoding, Numbers

_MOST_ADJUSTED = 1000
_BARRED = -1.0


def is_screened(block: Numbers | Category) -> bool:
    return isinstance(block, Numbers) and block.layout != "columns"


def screened(encoding: Encoding, cohort: Cohort, arms: int) -> tuple[Encoding, dict[str, str]]:
    """The encoding within `max_columns`, and what was dropped with the reason."""
    rules, width = encoding.rules, len(encoding.names)

    fixed = np.zeros(width, bool)
    cost = np.zeros(width, int)  # of each code: its column, and any indicator of gaps
    for start, block in encoding.placed():
        if isinstance(block, Numbers) and is_screened(block):
            cost[start : start + len(block.keys)] = 1
            cost[start + block.indicated] = 2
        else:
            fixed[start : start + len(block.names)] = True
    room = rules.max_columns - int(fixed.sum())
    if rules.expand:
        room -= min(rules.expand_budget, room // 2)
    kept = _best(_scores(cohort, arms, fixed, cost, room, rules.min_level_count), cost, room)

    blocks, dropped = [], {}
    for start, block in encoding.placed():
        if isinstance(block, Numbers) and is_screened(block):
            chosen = kept[start : start + len(block.keys)]
            dropped[f"{(~chosen).sum():,} screened entries of {block.column}"] = (
                "too rare, or less related to the outcome and the treatment than those kept"
            )
            block = block.keeping(chosen)
        blocks.append(block)
    if not (blocks := [block for block in blocks if block.names]):
        raise HITSError("No code passes the screen: all are too rare. Group them more broadly.")
    return replace(encoding, blocks=blocks), dropped


def _scores(cohort: Cohort, arms: int, fixed: Array, cost: Array, room: int, fewest: int) -> Array:
    """Codes that chance cannot explain come first, and then those that differ most between arms.

    The outcome has no say among the rest: to choose by its noise would shorten the intervals.
    """
    crude = Relevance.of(cohort, Adjustment.none(arms))
    carriers, scarcest = crude.carriers.sum(axis=0), crude.carriers.min(axis=0)
    common = carriers >= fewest
    by_chance = np.sqrt(2 * np.log(max(common.sum(), 2)))

    def evidence(relevance: Relevance) -> Array:
        z = np.max([relevance.outcome, relevance.treatment, relevance.modifier], axis=0)
        return np.where(common & (z > by_chance), z, 0)

    # A second look, given the clearest codes, finds those that their noise hid.
    given, clearest = crude, _best(evidence(crude), cost, min(room, _MOST_ADJUSTED))
    if (columns := np.flatnonzero(fixed | clearest & (evidence(crude) > 0))).size:
        given = Relevance.of(cohort, Adjustment.of(cohort, columns, arms))
    clear = np.maximum(evidence(crude), evidence(given))
    # Leaving a code out biases the average by its effect times this difference in prevalence.
    imbalance = given.treatment * np.sqrt(carriers)
    # A code that an arm lacks would make its carriers unsupported.
    rest = np.where(common & (scarcest > 1), imbalance / (1 + imbalance), _BARRED)
    return np.where(clear > 0, 1 + clear, rest)


def _best(score: Array, cost: Array, room: int) -> Array:
    # Rounded, so that ties fall the same way however the rows were ordered.
    order = np.argsort(-score.astype(np.float32), kind="stable")
    chosen = np.zeros(len(score), bool)
    chosen[order] = np.cumsum(cost[order]) <= room
    return chosen & (score != _BARRED) & (cost > 0)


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
