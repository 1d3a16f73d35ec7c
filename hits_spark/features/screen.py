"""Of more codes than a design can hold, keep those most related to the outcome or treatment."""

from dataclasses import replace

import numpy as np

from hits_spark.core.aggregates.cohort import Cohort
from hits_spark.core.arrays import Array
from hits_spark.errors import HITSError
from hits_spark.features.encoding import Category, Encoding, Numbers
from hits_spark.features.relevance import Adjustment, Relevance

_MOST_ADJUSTED = 1000
_BARRED = -1.0


def is_screened(block: Numbers | Category) -> bool:
    return isinstance(block, Numbers) and block.layout != "columns"


def screened(encoding: Encoding, cohort: Cohort, arms: int) -> tuple[Encoding, dict[str, str]]:
    """The encoding within `max_columns`, and what was dropped with the reason."""
    rules, width = encoding.rules, len(encoding.names)
    starts = np.cumsum([0, *(len(block.names) for block in encoding.blocks)])
    fixed = np.zeros(width, bool)
    cost = np.zeros(width, int)  # of each code: its column, and any indicator of gaps
    for block, start in zip(encoding.blocks, starts, strict=False):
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
    for block, start in zip(encoding.blocks, starts, strict=False):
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
