"""The projection against outside references: SIHR's numbers, and cvxpy on the primal problem."""

import pickle
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from hits_spark.core.projection import (
    Projector,
    active_set,
    admm,
    edge,
    ladder,
    project,
    project_bounded,
)
from hits_spark.core.projection.admm import Coordinates
from hits_spark.core.projection.gram import Gram
from hits_spark.core.projection.results import SOLVED, Attempt
from hits_spark.errors import HITSError

SIHR = Path(__file__).parents[1] / "data" / "sihr"
KINDS = ["gaussian", "counts", "one_hot", "copies", "scales"]
TOLERANCES = [1e-3, 1e-6]


def draw(kind, n, p, m, seed=0):
    """Centred training rows, their Gram matrix, and m loadings from the same population."""
    rng = np.random.default_rng(seed)
    z = rng.standard_normal((n + m, p))
    z[:, 1:] += 0.6 * z[:, :-1]
    if kind == "counts":
        z = np.log1p(rng.poisson(np.exp(z - 3))) * 4
    elif kind == "one_hot":
        z[:, :5] = 2 * np.eye(5)[rng.integers(5, size=n + m)]
    elif kind == "copies":
        z[:, -5:] = z[:, :5] * [1, -2, 1, 1, 1] + z[:, -5:] * [0.1, 0.01, 1e-3, 0.03, 0]
    elif kind == "scales":
        z *= np.geomspace(0.05, 20, p)
    z -= z[:n].mean(axis=0)
    return z[:n], z[:n].T @ z[:n] / n, z[n:]


def unit(loadings):
    return loadings / np.linalg.norm(loadings, axis=-1, keepdims=True)


def primal(rows, x, lam, *, second_constraint=True, tau=None):
    """The problem as the paper writes it, solved by an interior-point method."""
    n, length = len(rows), np.linalg.norm(x)
    left, singular, right = np.linalg.svd(rows / np.sqrt(n), full_matrices=False)
    kept = singular > 1e-9 * singular[0]
    # With v = diag(singular) right u, the objective is |v|^2 and the solver sees no null space.
    v = cp.Variable(kept.sum())
    residual = (right[kept].T * singular[kept]) @ v - x / length
    constraints = [cp.abs(residual) <= lam]
    if second_constraint:
        constraints.append(cp.abs(x / length @ residual) <= lam)
    if tau is not None:
        constraints.append(cp.abs(np.sqrt(n) * left[:, kept] @ v) <= tau)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(v)), constraints)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-13, tol_gap_rel=1e-13, tol_feas=1e-12)
    return None if v.value is None else length * right[kept].T @ (v.value / singular[kept])


def smallest_lam(gram, x):
    """The edge of feasibility for a unit loading, by linear programming."""
    values, vectors = np.linalg.eigh(gram)
    span = vectors[:, values > 1e-10 * values[-1]]
    reach, target = np.vstack([span, x @ span]), np.append(x, 1.0)
    sides = np.column_stack([np.vstack([reach, -reach]), -np.ones(2 * len(target))])
    cost = np.append(np.zeros(span.shape[1]), 1.0)
    return linprog(cost, sides, np.append(target, -target), bounds=(None, None)).fun


def error(rows, found, exact):
    """The worst relative error in the Gram norm."""
    distance = np.linalg.norm((found - np.asarray(exact)) @ rows.T, axis=-1)
    return np.max(distance / np.maximum(np.linalg.norm(exact @ rows.T, axis=-1), 1e-6))


def violation(gram, loadings, result):
    """The largest left side of any constraint, as a multiple of its row's lam."""
    length = np.linalg.norm(loadings, axis=1, keepdims=True)
    residual = (result.directions @ gram - loadings) / length
    second = np.abs(np.sum(residual * loadings / length, axis=1))
    return np.max(np.maximum(np.abs(residual).max(axis=1), second) / result.lam)


@pytest.mark.parametrize(("case", "lam"), [("wide", 0.3), ("tall", 0.08)])
@pytest.mark.parametrize("tol", TOLERANCES)
def test_matches_sihr(case, lam, tol):
    x, loadings, expected = (
        np.loadtxt(SIHR / f"{case}_{name}.csv", delimiter=",")
        for name in ("x", "loadings", "directions")
    )
    rows = x - x.mean(axis=0)
    result = project(rows.T @ rows / len(rows), loadings, lam, tol=tol)
    assert set(result.status) == {"ok"}
    assert error(rows, result.directions, expected) < tol


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("n", "lam"), [(25, 0.25), (80, 0.08), (2000, 0.005)])
@pytest.mark.parametrize("second", [True, False])
def test_matches_cvxpy(kind, n, lam, second):
    rows, gram, loadings = draw(kind, n, 40, 3)
    for tol in TOLERANCES:
        result = project(gram, loadings, lam, tol=tol, second_constraint=second)
        for x, found, used in zip(loadings, result.directions, result.lam, strict=True):
            assert error(rows, found, primal(rows, x, used, second_constraint=second)) < tol


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("tol", TOLERANCES)
@pytest.mark.parametrize("second", [True, False])
def test_admm_alone_matches_cvxpy(kind, tol, second):
    rows, gram, loadings = draw(kind, 3000, 100, 3)
    x, lam = unit(loadings), 0.001 if kind == "scales" else 0.01
    attempt = admm.solve(Coordinates(Gram(gram)), x, np.full(3, lam), tol, second)
    assert (attempt.outcome == SOLVED).all()
    exact = [primal(rows, row, lam, second_constraint=second) for row in x]
    assert error(rows, attempt.directions, exact) < tol


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("n", "lam"), [(100, 0.08), (300, 0.05), (5000, 0.01)])
def test_a_row_does_not_depend_on_its_batch(kind, n, lam):
    rows, gram, loadings = draw(kind, n, 150, 1000)
    together = project(gram, loadings, lam)
    assert violation(gram, loadings, together) < 1.05
    for i in range(0, 1000, 50):
        alone = project(gram, loadings[[i]], lam, tol=1e-8)
        assert (alone.lam[0], alone.status[0]) == (together.lam[i], together.status[i])
        assert error(rows, together.directions[i], alone.directions[0]) < 1e-3


problems = st.builds(
    draw,
    kind=st.sampled_from(KINDS),
    n=st.integers(4, 60),
    p=st.integers(10, 30),
    m=st.just(4),
    seed=st.integers(0, 10**6),
)


@given(problems, st.floats(0.01, 0.6))
def test_relaxes_only_rows_that_are_infeasible_or_nearly_so(problem, lam):
    _, gram, loadings = problem
    loadings = loadings[loadings.any(axis=1)]
    result = project(gram, loadings, lam)
    assert violation(gram, loadings, result) < 1.05
    for x, used, status in zip(unit(loadings), result.lam, result.status, strict=True):
        assert status == ("ok" if used == lam else "relaxed")
        if status == "relaxed":
            assert used / ladder.USUAL.step < ladder.USUAL.margin * smallest_lam(gram, x) * (
                1 + 1e-6
            )


@given(problems, st.floats(0.01, 0.6), st.integers(-12, 12), st.integers(-200, 200))
def test_follows_the_units_and_the_order_of_the_columns(problem, lam, gram_power, loading_power):
    rows, gram, loadings = problem
    a, b = 10.0**gram_power, -(10.0**loading_power)
    plain = project(gram, loadings, lam, tol=1e-8)
    changed = project(a * gram[::-1, ::-1], b * loadings[:, ::-1], lam, tol=1e-8)
    np.testing.assert_allclose(changed.lam, plain.lam)
    assert error(rows, changed.directions[:, ::-1] * (a / b), plain.directions) < 1e-6


@given(problems, st.floats(0.02, 0.5), st.integers(0, 100))
def test_a_wrong_guess_changes_no_result(problem, lam, seed):
    rows, gram, loadings = problem
    x = unit(loadings[loadings.any(axis=1)])
    guess = np.random.default_rng(seed).integers(-1, 2, (len(x), len(gram) + 1))
    cold, warm = (
        active_set.solve(Gram(gram), x, np.full(len(x), lam), True, guess=signs)
        for signs in (None, guess)
    )
    np.testing.assert_array_equal(warm.outcome, cold.outcome)
    for i in np.flatnonzero(cold.outcome == SOLVED):
        assert error(rows, warm.directions[i], cold.directions[i]) < 1e-6


@given(problems, st.floats(0.02, 0.5))
def test_single_precision_changes_no_outcome(problem, lam):
    rows, gram, loadings = problem
    x = unit(loadings[loadings.any(axis=1)])
    single, double = (
        active_set.solve(Gram(gram), x, np.full(len(x), lam), True, dtype=dtype)
        for dtype in (np.float32, np.float64)
    )
    np.testing.assert_array_equal(single.outcome, double.outcome)
    for i in np.flatnonzero(double.outcome == SOLVED):
        assert error(rows, single.directions[i], double.directions[i]) < 2.5e-4


@given(problems, st.integers(0, 100))
def test_the_bound_on_lam_is_never_above_the_edge(problem, seed):
    _, gram, loadings = problem
    x = unit(loadings[loadings.any(axis=1)])
    anywhere, in_range = np.random.default_rng(seed).standard_normal(x.shape), x @ gram
    edges = np.array([smallest_lam(gram, row) for row in x])
    for directions in (x, anywhere, in_range):
        assert (edge.least_lam(Gram(gram), x, directions, np.ones(len(x))) <= edges + 1e-5).all()


def test_the_shortcuts_refuse_just_the_rows_that_the_rule_does():
    rows, gram, loadings = draw("counts", 70, 210, 40)
    lam, x = 0.14, unit(loadings)
    result = project(gram, x, lam)
    assert 5 < (result.status == "ok").sum() < 35
    for row, found, status in zip(x, result.directions, result.status, strict=True):
        least = smallest_lam(gram, row)
        exact = primal(rows, row, lam) if least < lam else None
        ceiling = ladder.USUAL.inflation * row**2 @ Gram(gram).scale ** -2.0
        refused = exact is None or (
            least > lam / ladder.USUAL.margin and exact @ gram @ exact > ceiling
        )
        assert status == ("relaxed" if refused else "ok")
        assert refused or error(rows, found, exact) < 1e-3


@pytest.mark.parametrize(("side", "status"), [(1 + 1e-8, "ok"), (1 - 1e-8, "relaxed")])
def test_rounding_does_not_decide_a_row_at_the_limit_of_variance(side, status):
    _, gram, loadings = draw("gaussian", 150, 210, 4)

    def solved(x, lam, inflation, tol):
        relaxation = ladder.Relaxation(inflation=inflation)
        return Projector(gram).solve([x], lam, tol=tol, relaxation=relaxation)

    for x in unit(loadings):
        lam = 1.05 * smallest_lam(gram, x)
        u = solved(x, lam, np.inf, 1e-9).directions[0]
        limit = (u @ gram @ u) / (x**2 @ (1 / gram.diagonal()))
        assert solved(x, lam, side * limit, 1e-3).status[0] == status


def test_the_second_constraint_keeps_a_dense_loading_from_the_zero_direction():
    dense = np.ones((1, 100))
    assert not project(np.eye(100), dense, 0.2, second_constraint=False).directions.any()
    np.testing.assert_allclose(project(np.eye(100), dense, 0.2).directions, 0.8)


def test_stays_clear_of_the_edge_of_feasibility():
    rows, gram, loadings = draw("gaussian", 55, 60, 1)
    least = smallest_lam(gram, unit(loadings[0]))
    near, clear = project(gram, loadings, 1.001 * least), project(gram, loadings, 1.15 * least)
    assert (near.status[0], clear.status[0]) == ("relaxed", "ok")
    at_the_edge = primal(rows, loadings[0], 1.001 * least)
    assert np.sum((rows @ near.directions[0]) ** 2) < 0.5 * np.sum((rows @ at_the_edge) ** 2)


def test_a_large_variance_alone_is_no_reason_to_relax():
    gram = np.array([[1, 1 - 1e-6], [1 - 1e-6, 1]])
    result = project(gram, [[1, -1]], 0.1)
    assert result.status[0] == "ok"
    np.testing.assert_allclose(result.directions, [[0.9e6, -0.9e6]], rtol=1e-6)


def test_a_constant_column_relaxes_only_the_rows_that_differ_there():
    loadings = np.array([[3.0, 4, 0], [0, 4, 3], [0, 0, 1], [0, 0, 0]])
    result = project(np.diag([1.0, 1, 0]), loadings, 0.1)
    assert list(result.status) == ["ok", "relaxed", "relaxed", "ok"]
    np.testing.assert_allclose(result.lam, [0.1, 0.1 * ladder.USUAL.step**9, 1, 0.1])
    assert not result.directions[2:].any()


@pytest.mark.parametrize("kind", KINDS)
def test_lam_zero_is_least_squares(kind):
    rows, gram, loadings = draw(kind, 500, 20, 10)
    result = project(gram, loadings, 0)
    assert set(result.status) == {"ok"}
    assert not result.lam.any()
    assert error(rows, result.directions, loadings @ np.linalg.pinv(gram, 1e-12)) < 1e-6


def test_lam_zero_relaxes_a_loading_outside_the_range():
    rows, gram, loadings = draw("one_hot", 500, 20, 2)
    loadings[1, :5] = 1  # in every category at once
    result = project(gram, loadings, 0.0)
    assert list(result.status) == ["ok", "relaxed"]
    assert error(rows, result.directions[1], primal(rows, loadings[1], result.lam[1])) < 1e-3


def test_a_solver_that_never_finishes_is_reported():
    result = ladder.climb(lambda x, lam, guess: Attempt.blank(*x.shape), np.ones((1, 3)), 0.1)
    assert result.status[0] == "failed"
    assert not result.directions.any()


@pytest.mark.parametrize("lam", [0, 0.25, 2])
def test_tiny_shapes(lam):
    assert project(np.zeros((0, 0)), np.zeros((2, 0)), lam).directions.shape == (2, 0)
    assert project(np.eye(3), np.zeros((0, 3)), lam).directions.shape == (0, 3)
    assert not project(np.zeros((2, 2)), np.ones((1, 2)), lam).directions.any()
    np.testing.assert_allclose(project([[4]], [[-2]], lam).directions, -max(1 - lam, 0) / 2)


def test_a_projector_reads_only_and_pickles_without_its_factorisations():
    rows, gram, loadings = draw("gaussian", 2000, 120, 300)
    gram.flags.writeable = loadings.flags.writeable = False
    projector = Projector(gram)
    fresh = len(pickle.dumps(projector))
    first = projector.solve(loadings, 0.005)
    projector.solve(loadings, 0)
    assert len(pickle.dumps(projector)) == fresh
    again = pickle.loads(pickle.dumps(projector)).solve(np.asfortranarray(loadings), 0.005)
    assert error(rows, again.directions, first.directions) < 1e-3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"gram": np.ones((2, 3))}, "square"),
        ({"gram": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"gram": [[1, 2], [2, 1]]}, "semi-definite"),
        ({"gram": -np.eye(2)}, "semi-definite"),
        ({"gram": 1.9 * np.eye(3) - 0.9, "loadings": np.ones((1, 3))}, "semi-definite"),
        ({"gram": [[1, 0], [0, np.inf]]}, "gram has 1 missing"),
        ({"loadings": [[np.nan, np.nan]]}, "loadings has 2 missing"),
        ({"loadings": [1.0, 2.0]}, "two dimensions"),
        ({"loadings": [["a", "b"]]}, "real numbers"),
        ({"loadings": np.ones((1, 3))}, "3 columns, but gram has 2"),
        ({"lam": -0.1}, "lam must"),
        ({"lam": np.nan}, "lam must"),
        ({"lam": "0.1"}, "lam must"),
        ({"tol": 0}, "tol must"),
    ],
)
def test_refuses_bad_input(change, message):
    with pytest.raises(HITSError, match=message):
        project(**{"gram": np.eye(2), "loadings": np.ones((1, 2)), "lam": 0.1} | change)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("n", "lam"), [(25, 0.3), (200, 0.1)])
def test_the_bounded_problem_matches_cvxpy(kind, n, lam):
    rows, gram, loadings = draw(kind, n, 30, 4)
    x = unit(loadings)
    largest = np.abs(project(gram, x, lam).directions @ rows.T).max(axis=1)
    tau = 0.8 * np.median(largest)
    result = project_bounded(gram, rows, loadings, lam, tau, tol=1e-6)
    for loading, found, used in zip(loadings, result.directions, result.lam, strict=True):
        if used < 1:
            assert error(rows, found, primal(rows, loading, used, tau=tau)) < 1e-6


@pytest.mark.parametrize("lam", [0, 0.02])
def test_an_infeasible_bound_raises_lam_no_further_than_needed(lam):
    rows, gram, loadings = draw("gaussian", 100, 10, 1)
    result = project_bounded(gram, rows, loadings, lam, 0.5)
    assert result.status[0] == "relaxed"
    assert np.abs(rows @ result.directions[0]).max() <= 0.5001 * np.linalg.norm(loadings)
    assert primal(rows, loadings[0], result.lam[0] / ladder.USUAL.step, tau=0.5) is None
