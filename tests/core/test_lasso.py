import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import Lasso, LassoCV
from sklearn.model_selection import PredefinedSplit

from hits_spark.core.aggregates.cohort import Rows
from hits_spark.core.estimators.per_arm import fit_rows
from hits_spark.core.regression.lasso import Regression
from hits_spark.core.settings import Settings


def data(seed, n, p):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((n, p)) + 0.5 * rng.standard_normal((n, 1))
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    return x, 3 + x[:, :3] @ [1.5, -1, 0.5] + rng.standard_normal(n)


def one_arm(x, y, fold=None, **settings):
    ones = np.ones(len(y))
    rows = Rows(x, y, np.zeros(len(y), int), ones, ones, fold=fold)
    return fit_rows(rows, Settings(**settings)).arms[0]


@given(st.integers(0, 10**6), st.sampled_from([(60, 10), (40, 70)]), st.floats(0.15, 2))
def test_a_fixed_penalty_matches_scikit_learn_on_rows(seed, shape, penalty):
    x, y = data(seed, *shape)
    expected = Lasso(penalty, tol=1e-12, max_iter=10**5).fit(x, y).coef_
    np.testing.assert_allclose(one_arm(x, y, penalty=penalty).lasso, expected, atol=1e-5)


def test_the_scaled_lasso_is_the_square_root_lasso():
    x, y = data(1, 80, 120)
    b, level = cp.Variable(120), np.sqrt(2 * np.log(120) / 80)
    cp.Problem(
        cp.Minimize(cp.norm(y - y.mean() - x @ b) / np.sqrt(80) + level * cp.norm1(b))
    ).solve()
    np.testing.assert_allclose(one_arm(x, y).lasso, b.value, atol=1e-3)


def test_cross_validation_picks_the_penalty_that_scikit_learn_does():
    x, y = data(2, 1000, 40)
    folds, grid = np.arange(1000) % 5, y.std() * np.geomspace(1, 1e-3, 46)
    expected = LassoCV(alphas=grid, cv=PredefinedSplit(folds), tol=1e-9).fit(x, y).alpha_
    assert one_arm(x, y, folds, penalty="cv").penalty == pytest.approx(expected)


def test_the_logistic_lasso_matches_a_convex_solver():
    x, score = data(3, 500, 30)
    y = (score > 4).astype(float)
    b, level = cp.Variable(30), cp.Variable()
    loss = cp.sum(cp.logistic(level + x @ b) - cp.multiply(y, level + x @ b)) / 500
    cp.Problem(cp.Minimize(loss + 0.03 * cp.norm1(b))).solve()
    found = one_arm(x, y, family="binomial", penalty=0.03).lasso
    np.testing.assert_allclose(found, b.value, atol=5e-3)


def test_near_duplicates_are_pruned_from_the_refit():
    x, _ = data(4, 200, 4)
    x[:, 3] = x[:, 0] + 1e-4 * x[:, 3]
    kept = Regression(x.T @ x / 200, np.zeros(4), 1.0).independent(np.arange(4))
    assert kept.tolist() == [0, 1, 2]
