"""From a cohort's benefits to the best tree of each depth. Runs on the driver."""

import math
from collections.abc import Sequence
from functools import partial

from hits_spark.core.aggregates.totals import section
from hits_spark.policy.benefits import Benefits, Searched
from hits_spark.policy.binning import Bins
from hits_spark.policy.screening import Candidate, Screen
from hits_spark.policy.search import Branch, Search, combinations_up_to
from hits_spark.postestimation.eligible import EligibleCohort

# By depth, the most bins of a number, and the most features. They bound the tables of sums.
MOST_BINS = {1: 32, 2: 32, 3: 16}
MOST_FEATURES = {1: 60, 2: 60, 3: 20}
_MOST_CELLS = 3_000_000


def best_trees(
    cohort: EligibleCohort,
    benefits: Benefits,
    screen: Screen,
    ranked: Sequence[Candidate],
    depth: int,
    penalty: float,
) -> list[Searched]:
    """One of each depth from 1. One pass finds the first two, and another the third."""

    def search(bins: Sequence[Sequence[Bins]]) -> list[Searched]:
        totals = cohort.run(partial(benefits.in_bins, bins), "Summing the scores in bins")
        searches = [
            Search(
                section(totals, level), [each.splits for each in chosen], screen.min_leaf, penalty
            )
            for level, chosen in enumerate(bins, 1)
        ]
        return [(s.best(d), bins[d - 1]) for d, s in enumerate(searches, 1) if bins[d - 1]]

    trees = search([_affordable(screen, ranked, level) for level in range(1, min(depth, 2) + 1)])
    if depth < 3 or not trees:
        return trees
    # Fewer features fit at this depth, so those that have proved useful come first.
    tree, features = trees[-1]
    used = {features[feature].name for feature in _features_in(tree)}
    leading = ranked[: MOST_FEATURES[2]]
    first = sorted(leading, key=lambda each: screen.bins(each, MOST_BINS[3]).name not in used)
    return trees + search([[], [], _affordable(screen, first, 3)])


def _affordable(screen: Screen, ranked: Sequence[Candidate], depth: int) -> list[Bins]:
    bins = [screen.bins(each, MOST_BINS[depth]) for each in ranked[: MOST_FEATURES[depth]]]
    bins = [each for each in bins if len(each.splits)]
    while _cells([each.width for each in bins], depth) > _MOST_CELLS:
        bins.pop()
    return bins


def _cells(widths: Sequence[int], depth: int) -> int:
    tables = combinations_up_to(len(widths), depth)
    return sum(math.prod(widths[feature] for feature in features) for features in tables)


def _features_in(tree: Branch | None) -> list[int]:
    return [] if tree is None else [tree.feature, *_features_in(tree.yes), *_features_in(tree.no)]
