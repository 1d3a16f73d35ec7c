"""Batched ADMM on the dual, for many loadings with dense solutions.

The dual is  minimise u'Su / 2 - x'u + h(u),  where h(u) is the largest r'u over the allowed
residuals r. In Douglas-Rachford form, each row carries one point v, and an iteration is

    r = the allowed residual nearest to v
    u = inv(S + rho I) (x + v - 2r)
    e = rho u - (v - r)
    v = v + relaxation e

The second line is one matrix product for the whole batch; one compiled pass does the rest. Since
x - Su = r + e, the defect e is exactly how far u is from the optimality conditions.
"""

from typing import NamedTuple

import numpy as np

from hits_spark.core.arrays import Array
from hits_spark.core.jit import kernel, subroutine
from hits_spark.core.projection import costs
from hits_spark.core.projection.coordinates import Coordinates
from hits_spark.core.projection.feasible_set import Box, nearest
from hits_spark.core.projection.results import SOLVED, Attempt

_SLACK = 0.01  # the largest share of lam by which a constraint may be missed
_MIN_ITERATIONS, _MAX_ITERATIONS = 10, 1000  # before a row is given up


class _Batch(NamedTuple):
    """The state of m rows. `right` and `product` hold only the rows still running, in order."""

    target: Array  # x
    normal: Array  # of the second constraint, or zero without it
    point: Array  # v
    residual: Array  # r
    right: Array  # x + v - 2r
    product: Array  # rho u
    lam: Array
    shift: Array  # the second constraint's multiplier
    miss: Array  # by how much r misses the second constraint
    defect: Array  # |e| / sqrt(u'Su)


class _Rule(NamedTuple):
    """When a row stops."""

    rho: float
    relaxation: float
    tol: float
    curvature: float  # the least that S is thought to have
    leeway: Array  # the defect of each coordinate that could break a constraint by lam
    patience: Array  # by number of active constraints, the iterations that an exact finish costs


def solve(
    coordinates: Coordinates, loadings: Array, lam: Array, tol: float, second_constraint: bool
) -> Attempt:
    """Solve (m, p) unit loadings at (m,) positive values of `lam`.

    A row that would be cheaper to finish exactly, as every infeasible row is, is left unfinished.
    """
    m, p = loadings.shape
    dtype, (rho, relaxation) = coordinates.gram.precision(lam, tol), _tuning(coordinates, lam)
    inverse = coordinates.inverse(rho, dtype)
    # Curvature far below tol^2 cannot move u by tol, in the norm of S.
    curvature = max(coordinates.pivots.min() / 2, min(100 * tol**2, 1e-4))
    patience = costs.FINISH * costs.active_set(p, np.arange(p + 1)) / p**2
    box = Box((1 / coordinates.gram.scale).astype(dtype), coordinates.pairs, coordinates.widths)
    leeway = box.bounds.copy()
    leeway[box.pairs] = box.bounds[box.pairs].min(axis=1, keepdims=True) / np.sqrt(2)
    rule = _Rule(rho, relaxation, tol, min(curvature, 0.1, rho**2 / 4), leeway, patience)

    target = coordinates.residuals(loadings, dtype)
    normal = coordinates.directions(loadings, dtype) if second_constraint else np.zeros_like(target)
    point = target * dtype(0.5 + 0.7 * rho)  # about right if the columns are uncorrelated
    residual, right, product = (np.empty_like(target) for _ in range(3))
    shift, miss, defect = np.zeros(m), np.zeros(m), np.full(m, np.inf)
    batch = _Batch(target, normal, point, residual, right, product, lam, shift, miss, defect)

    attempt, rows = Attempt.blank(m, p), np.arange(m)
    results = (attempt.directions, attempt.outcome, attempt.variance, attempt.signs)
    for iteration in range(_MAX_ITERATIONS):
        rows = rows[: _advance(batch, box, rule, iteration, rows, *results)]
        if not len(rows):
            break
        np.matmul(right[: len(rows)], inverse, out=product[: len(rows)])
    coordinates.restore(attempt.directions)
    return attempt


def _tuning(coordinates: Coordinates, lam: Array) -> tuple[float, float]:
    """The best rho follows the typical curvature. It and the relaxation fall as solutions fill in.

    rho is rounded to a power of two, so that nearby values of `lam` share an inverse.
    """
    curvature = np.exp(np.log(np.maximum(coordinates.pivots, 0.01)).mean())
    sparsity = max(lam.min() * np.sqrt(len(coordinates.gram.scale)), 1e-4)
    rho = 2 ** np.round(np.log2(1.4 * np.sqrt(curvature) * np.cbrt(sparsity)))
    return float(rho), 1.7 if sparsity > 0.25 else 1.5


@kernel
def _advance(
    batch: _Batch,
    box: Box,
    rule: _Rule,
    iteration: int,
    rows: Array,
    directions: Array,
    outcome: Array,
    variance: Array,
    signs: Array,
) -> int:
    """Finish one iteration and begin the next. Move the rows that go on to the front of `rows`."""
    target, normal, point, residual, right, product, lam, shift, miss, defect = batch
    real, p, running = target.dtype.type, len(box.bounds), 0
    for slot in range(len(rows)):
        i = rows[slot]
        if iteration > 0:
            solved, energy, remaining = _update(batch, rule, i, slot)
            support = 0
            for j in range(p):
                support += abs(residual[i, j]) >= real(lam[i]) * box.bounds[j]
            patience = rule.patience[support]
            slow = iteration >= _MIN_ITERATIONS + 0.1 * patience and remaining > patience
            if solved or slow:
                for j in range(p):
                    tight = abs(residual[i, j]) >= real(lam[i]) * box.bounds[j]
                    signs[i, j] = tight * (1 if residual[i, j] > 0 else -1)
                    directions[i, j] = product[slot, j] / rule.rho
                signs[i, p] = (shift[i] > 0) - (shift[i] < 0)
                if solved:
                    outcome[i], variance[i] = SOLVED, energy
                continue

        # The projection need only be accurate next to the error that is left.
        accuracy = max(min(defect[i], 0.1), 0.1 * rule.tol) * min(0.1 * (1 - lam[i]), lam[i])
        shift[i], miss[i] = nearest(
            point[i], normal[i], box, lam[i], shift[i], accuracy, residual[i]
        )
        for j in range(p):
            right[running, j] = target[i, j] + point[i, j] - real(2) * residual[i, j]
        rows[running] = i
        running += 1
    return running


@subroutine
def _update(batch: _Batch, rule: _Rule, i: int, slot: int) -> tuple[bool, float, float]:
    """Move row i's point. Return whether it is solved, u'Su, and the iterations it still needs."""
    target, normal, point, residual, _, product, lam, _, miss, defect = batch
    real = target.dtype.type
    slack = min(_SLACK, 10 * rule.tol) * lam[i]
    squares, energy, height, broken = real(0), real(0), real(0), real(0)
    for j in range(len(rule.leeway)):
        e = product[slot, j] - point[i, j] + residual[i, j]
        point[i, j] += real(rule.relaxation) * e
        squares += e * e
        energy += product[slot, j] * (target[i, j] - residual[i, j] - e)
        height += normal[i, j] * (residual[i, j] + e)
        broken += real(1) if abs(e) > real(slack) * rule.leeway[j] else real(0)

    size = np.sqrt(squares * rule.rho / energy) if energy > 0 else np.inf
    progress = 1 - size / defect[i] if size < 0.9999 * defect[i] else 1e-4
    defect[i] = size
    # The error is about |e| / sqrt(curvature). Slow progress betrays a flatter direction than the
    # pivots showed.
    error = size / np.sqrt(min(rule.curvature, 0.2 * rule.rho * progress))
    feasible = broken == 0 and abs(height) <= lam[i] + slack
    solved = error <= rule.tol and feasible and miss[i] <= 0.1 * rule.tol * (1 - lam[i])
    return solved, energy / rule.rho, max(np.log(error / rule.tol), 1.0) / progress
