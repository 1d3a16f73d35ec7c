"""Sparse patients get the numbers and statuses that the dense solvers give them."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from hits_spark.core.aggregates.cohort import Rows
from hits_spark.core.estimators.per_arm import fit_rows
from hits_spark.core.forms import bilinear_forms, cross_product, quadratic_forms
from hits_spark.core.settings import Settings
from hits_spark.options.calls import ScoreOptions
from hits_spark.postestimation.scoring import EffectScores


def records(n, seed):
    """Codes, a one-hot block, a copy, a far-off measurement, and a code of one arm alone."""
    rng = np.random.default_rng(seed)
    arm = np.arange(n) % 2
    codes = rng.random((n, 120)) < np.geomspace(0.2, 0.01, 120)
    wards = np.eye(8)[rng.integers(8, size=n)]
    design = np.column_stack(
        [codes, wards, 1 - codes[:, 0], rng.normal(1e6, 1, n), arm * (rng.random(n) < 0.05)]
    )
    outcome = 2 * codes[:, 1] + wards[:, 0] + arm * codes[:, 2] + rng.standard_normal(n)
    return Rows.plain(sparse.csr_matrix(design), outcome, arm)


def patients():
    design = records(300, 1).design.toarray()
    design[0, 120:128] = 1  # in every ward at once
    design[1, 128] = design[1, 0]  # splits the copy from its original
    design[2] = 0
    return design


@pytest.mark.parametrize(
    ("n", "clustered", "settings"),
    [
        (3000, False, {}),
        (3000, True, {"variance": "robust", "family": "binomial", "lam": 0.0}),
        (3000, False, {"variance": "model", "method": "paper"}),
        (600, True, {}),
        (600, False, {"variance": "model"}),
        (600, False, {"family": "binomial", "method": "paper"}),
        (160, False, {}),
        (3000, False, {"lam": 0.002}),
    ],
)
def test_sparse_and_dense_patients_score_alike(n, clustered, settings):
    rows = records(n, 0)
    if settings.get("family") == "binomial":
        rows = replace(rows, outcome=(rows.outcome > 0.8) * 1.0)
    if clustered:
        rows = replace(rows, cluster=np.arange(n) // 3)
    fitted, design = fit_rows(rows, Settings(**settings)), patients()
    scores = EffectScores(fitted, "ab", (1, 0), True, ScoreOptions(details=True), None, False)
    status = np.zeros(len(design), int)
    quick, full = scores(sparse.csr_matrix(design), status), scores(design, status)

    assert list(quick["_status"]) == list(full["_status"])
    assert {"ok", "unsupported"} <= set(full["_status"])
    for end in ("", "_se", "_plugin", "_treated_se", "_control", "_treated_lam"):
        assert (np.abs(quick[end] - full[end]) <= 0.003 * full["_se"]).all(), end
    if settings.get("lam") != 0.002:
        first, estimates = next(fitted.estimates((1, 0), sparse.csr_matrix(design)))
        assert sparse.issparse(estimates[0].influence) and len(first) > 0.4 * len(design)


def test_arms_of_both_kinds_share_clusters():
    rows = records(2400, 0)
    rows = replace(rows, cluster=np.arange(2400) // 12)
    fitted = fit_rows(rows, Settings())
    fitted = replace(
        fitted, arms=[replace(fitted.arms[0], lam=0.0), replace(fitted.arms[1], lam=0.1)]
    )
    design = patients()
    (easy, estimates), *_ = fitted.estimates((1, 0), sparse.csr_matrix(design))
    expected = fitted.compare((1, 0), design[easy])[0]
    effect = fitted.effect((1, 0), estimates[1], estimates[0])
    assert len(easy) > 250
    assert effect.covariance == pytest.approx(
        expected.covariance, abs=1e-3 * expected.se.min() ** 2
    )
    assert effect.se == pytest.approx(expected.se, rel=1e-3)


def test_the_prepared_matrices_are_not_shipped():
    fitted, design = fit_rows(records(3000, 0), Settings()), sparse.csr_matrix(patients())
    before = len(pickle.dumps(fitted))
    list(fitted.estimates((1, 0), design))
    assert len(pickle.dumps(fitted)) < before + fitted.arms[0].gram.nbytes * 2.2


@given(st.integers(0, 1000), st.integers(0, 40), st.integers(1, 40))
def test_the_compiled_products_equal_numpys(seed, m, p):
    rng = np.random.default_rng(seed)
    x, y = rng.standard_normal((2, m, p)) * (rng.random((2, m, p)) < 0.3)
    matrix, rows = rng.standard_normal((p, p)), sparse.csr_matrix(x[:, ::-1])[:, np.arange(p)[::-1]]
    assert np.allclose(cross_product(rows), x.T @ x)
    assert np.allclose(quadratic_forms(rows, matrix + matrix.T), 2 * np.diag(x @ matrix @ x.T))
    assert np.allclose(
        bilinear_forms(rows, matrix, sparse.csr_matrix(y)), np.diag(x @ matrix @ y.T)
    )
