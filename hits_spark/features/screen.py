"""Keep, of more codes than a design can hold, those most related to the outcome or the treatment.

It needs one pass and a few sums for each code, and never a product of two codes.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse, stats

from hits_spark.core.aggregates.cohort import Cohort, Rows
from hits_spark.core.aggregates.totals import Totals, section
from hits_spark.core.arrays import Array
from hits_spark.errors import HITSError
from hits_spark.features.encoding import Category, Encoding, Numbers


def is_screened(block: Numbers | Category) -> bool:
    return isinstance(block, Numbers) and block.layout != "columns"


def screened(encoding: Encoding, cohort: Cohort) -> tuple[Encoding, dict[str, str]]:
    """The encoding within `max_columns`, and what was dropped with the reason."""
    rules = encoding.rules
    totals = cohort.total(_sums, "Screening the codes")
    if not section(totals, "sums"):
        raise HITSError(f"No row is left to screen: {', '.join(totals['left_out'])}.")
    score = _scores(totals, rules.min_level_count)
    starts = np.cumsum([0, *(len(block.names) for block in encoding.blocks)])
    cost = np.zeros(len(score), int)  # of each code: its column, and any indicator of gaps
    room = rules.max_columns
    for block, start in zip(encoding.blocks, starts, strict=False):
        if isinstance(block, Numbers) and is_screened(block):
            cost[start : start + len(block.keys)] = 1
            cost[start + block.indicated] = 2
        else:
            room -= len(block.names)
    if rules.expand:
        room -= min(rules.expand_budget, room // 2)
    # Rounded, so that ties fall the same way however the rows were ordered.
    order = np.argsort(-score.astype(np.float32), kind="stable")
    kept = np.zeros(len(score), bool)
    kept[order] = (np.cumsum(cost[order]) <= room) & (score[order] >= 0)

    blocks, dropped = [], {}
    for block, start in zip(encoding.blocks, starts, strict=False):
        if isinstance(block, Numbers) and is_screened(block):
            chosen = kept[start : start + len(block.keys)]
            dropped[f"{(~chosen).sum():,} screened entries of {block.column}"] = (
                "too rare, or less related to the outcome and the treatment than those kept"
            )
            block = block.keeping(chosen)
        blocks.append(block)
    if not (blocks := [block for block in blocks if block.names]):
        raise HITSError(
            "No code passes the screen: all are too rare. Group them into broader ones."
        )
    return replace(encoding, blocks=blocks), dropped


def _sums(rows: Rows) -> Totals:
    """By arm, the weighted sums of x, x^2 and xy, and the carriers. Runs on an executor."""
    totals: Totals = {}
    for arm, members in rows.by_arm():
        x, y, w = sparse.csr_matrix(members.design), members.outcome, members.weight
        carriers = np.bincount(x.indices[x.data != 0], minlength=x.shape[1])
        totals["sums", arm] = np.array([w @ x, w @ x.multiply(x), (w * y) @ x, carriers])
        totals["outcome", arm] = np.array([w.sum(), w @ y, w @ y**2, w @ w])
    return totals


def _scores(totals: Totals, fewest: int) -> Array:
    """The larger of each column's two z statistics; -1 for a column that may not be kept."""
    arms = sorted(section(totals, "sums"))
    x, xx, xy, carriers = np.stack([totals["sums", arm] for arm in arms], axis=1)
    w, y, yy, ww = np.stack([totals["outcome", arm] for arm in arms], axis=1)[..., None]
    size = w.sum() ** 2 / ww.sum()
    within, spread = (xx - x**2 / w).sum(axis=0), xx.sum(axis=0) - x.sum(axis=0) ** 2 / w.sum()
    # One slope for all arms: to choose by each arm's own would choose chance differences too.
    cross = (xy - x * y / w).sum(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        with_outcome = size * cross**2 / (within * (yy - y**2 / w).sum())
        with_treatment = size * (1 - within / spread)
    if len(arms) > 2:
        chance = stats.chi2.sf(with_treatment, len(arms) - 1)
        with_treatment = np.minimum(with_treatment, stats.chi2.isf(chance, 1))
    score = np.sqrt(np.nan_to_num(np.fmax(with_outcome, with_treatment), posinf=0).clip(0))
    # A code that an arm lacks makes its carriers unsupported, so chance must not explain it.
    beyond_chance = score > np.sqrt(2 * np.log(len(score))) + 1
    eligible = (carriers.sum(axis=0) >= fewest) & ((carriers.min(axis=0) > 1) | beyond_chance)
    return np.where(eligible, score, -1)
