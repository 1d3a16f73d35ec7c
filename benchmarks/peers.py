"""The projection by other solvers, each given the chance to prepare that ours has."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np
from sklearn.linear_model import lars_path_gram

from hits_spark.core.arrays import Array

Solver = Callable[[Array], Array]  # from a loading to its direction


def by_cvxpy(gram: Array, lam: float) -> Solver:
    """The loading is a parameter, so cvxpy compiles the problem on the first call alone."""
    x, u, image = cp.Parameter(len(gram)), cp.Variable(len(gram)), cp.Variable(len(gram))
    constraints = [image == gram @ u, cp.norm_inf(image - x) <= lam, cp.abs(x @ image - 1) <= lam]
    problem = cp.Problem(cp.Minimize(cp.quad_form(u, cp.psd_wrap(gram))), constraints)

    def solve(loading: Array) -> Array:
        x.value = loading / np.linalg.norm(loading)
        problem.solve(cp.CLARABEL, tol_gap_rel=1e-6, tol_gap_abs=1e-6, tol_feas=1e-5)
        return np.linalg.norm(loading) * np.asarray(u.value)

    return solve


def by_lars(gram: Array, lam: float) -> Solver:
    options = {"method": "lasso", "return_path": False, "max_iter": 10 * len(gram)}

    def solve(loading: Array) -> Array:
        x = loading / np.linalg.norm(loading)
        border = gram @ x
        larger = np.block([[gram, border[:, None]], [border, x @ border]])
        w = lars_path_gram(np.append(x, 1.0), larger, n_samples=1, alpha_min=lam, **options)[2]
        return np.linalg.norm(loading) * (w[:-1] + w[-1] * x)

    return solve
