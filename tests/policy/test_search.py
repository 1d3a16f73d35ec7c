"""The search over sums in bins, against a brute-force search over the patients themselves."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hits_spark.core.aggregates.cohort import merge
from hits_spark.policy.search import Search, sum_in_bins


def brute_force(answers, benefit, members, depth, min_leaf, penalty):
    """The value of the best tree, from every question's answer for every patient."""
    best = benefit[members].sum(axis=0).max() if members.sum() >= min_leaf else -np.inf
    for yes in answers if depth else ():
        sides = (members & yes, members & ~yes)
        value = sum(brute_force(answers, benefit, s, depth - 1, min_leaf, penalty) for s in sides)
        best = max(best, value - penalty)
    return best


def value_of(tree, splits, bins, benefit, members, min_leaf, penalty):
    if tree is None:
        assert members.sum() >= min_leaf
        return benefit[members].sum(axis=0).max()
    yes = splits[tree.feature][tree.split, bins[tree.feature]]
    sides = ((tree.yes, members & yes), (tree.no, members & ~yes))
    return sum(value_of(t, splits, bins, benefit, m, min_leaf, penalty) for t, m in sides) - penalty


@given(
    seed=st.integers(0, 1000),
    depth=st.integers(1, 3),
    arms=st.integers(2, 3),
    min_leaf=st.sampled_from([1, 8]),
    penalty=st.sampled_from([0.0, 1.5]),
)
def test_the_search_finds_what_brute_force_does(seed, depth, arms, min_leaf, penalty):
    rng = np.random.default_rng(seed)
    widths, everyone = [4, 2, 3], np.ones(60, bool)
    bins = [rng.integers(width, size=60) for width in widths]
    splits = [np.tri(3, 4, dtype=bool), np.tri(1, 2, dtype=bool), np.eye(3, dtype=bool)]
    benefit = rng.standard_normal((60, arms))
    gains = benefit[:, 1:] - benefit[:, :1]
    halves = (slice(0, 25), slice(25, None))
    tables = merge(sum_in_bins([b[h] for b in bins], widths, gains[h], depth) for h in halves)

    tree = Search(tables, splits, min_leaf, penalty).best(depth)
    answers = [yes[column] for sets, column in zip(splits, bins, strict=True) for yes in sets]
    expected = brute_force(answers, benefit, everyone, depth, min_leaf, penalty)
    achieved = value_of(tree, splits, bins, benefit, everyone, min_leaf, penalty)
    assert achieved == pytest.approx(expected)
