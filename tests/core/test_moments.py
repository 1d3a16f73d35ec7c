import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from hits_spark.core import Moments
from hits_spark.core.aggregates.moments import pool


@given(st.integers(0, 10**6), st.lists(st.integers(1, 30), min_size=1, max_size=6), st.booleans())
def test_any_split_merges_to_numpys_weighted_covariance(seed, sizes, as_sparse):
    rng = np.random.default_rng(seed)
    rows = rng.standard_normal((sum(sizes) + 1, 4)) * (
        rng.random((sum(sizes) + 1, 4)) < [0.1, 0.5, 0.9, 1]
    )
    weights, cuts = rng.uniform(0.1, 3, len(rows)), np.cumsum(sizes)
    form = sparse.csr_matrix if as_sparse else np.asarray
    pieces = zip(np.split(rows, cuts), np.split(weights, cuts), strict=True)
    merged = pool([Moments.of(form(part), own) for part, own in pieces])

    np.testing.assert_allclose(merged.mean, np.average(rows, axis=0, weights=weights), atol=1e-12)
    expected = np.cov(rows.T, aweights=weights, bias=True)
    np.testing.assert_allclose(merged.scatter / merged.weight, expected, atol=1e-12)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
def test_a_column_near_a_billion_keeps_its_unit_spread(form):
    origin = np.array([1e9, 0])
    rows = np.random.default_rng(0).standard_normal((5000, 2)) + origin - origin
    merged = pool([Moments.of(form(part + origin)) for part in np.array_split(rows, 7)])
    np.testing.assert_allclose(merged.scatter / 5000, np.cov(rows.T, bias=True), atol=1e-8)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
def test_a_constant_column_has_exactly_no_scatter(form):
    rng = np.random.default_rng(0)
    merged = pool([Moments.of(form(np.full((n, 1), 0.1)), rng.random(n) + 0.1) for n in (3, 7, 11)])
    assert (merged.mean[0], merged.scatter[0, 0]) == (0.1, 0)
