"""Batched ADMM on the dual, for many loadings with dense solutions.

The dual is  minimise u'Su / 2 - x'u + h(u),  where h(u) is the largest r'u over the allowed
residuals r. In Douglas-Rachford form, each row carries one point v, and an iteration is

    r = the allowed residual nearest to v
    u = inv(S + rho I) (x + v - 2r)
    e = rho u - (v - r)
    v = v + relaxation e

The second line is one matrix product for the whole batch; one compiled pass does the rest. Since
x - Su = r + e, the defect e is exactly how far u is from the optimality conditions.

It converges quickly in `Coordinates` where the columns are standardised. Two columns that are
nearly copies would still leave a direction with almost no curvature, so each such pair is replaced
by its standardised sum and difference. With T this change of coordinates, the Gram matrix becomes
S = T G T', a loading or a residual becomes T x, and a direction is recovered as T' u.

The allowed residuals are a box, |r_j| <= lam bounds_j, cut by a slab, |normal'r| <= lam. On the
coordinates that hold the sum and the difference of a pair of columns, the box is a parallelogram.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from hits_spark.core.arrays import Array
from hits_spark.core.jit import kernel, subroutine
from hits_spark.core.projection import costs
from hits_spark.core.projection.gram import NULL, Gram, not_a_gram
from hits_spark.core.projection.results import SOLVED, Attempt

_NEAR_COPY = 0.95  # the correlation from which two columns are paired
_THINNEST = 1e-3  # no difference is magnified more than this allows, to spare float32
_KEPT_INVERSES = 3
_SLACK = 0.01  # the largest share of lam by which a constraint may be missed
_MIN_ITERATIONS, _MAX_ITERATIONS = 10, 1000  # before a row is given up
_MAX_STEPS = 60  # of the search in `_nearest`

Pair = tuple[float, float]


class Coordinates:
    """The change of coordinates for one Gram matrix, and what ADMM needs to know about S.

    Attributes:
        pairs: (q, 2), the paired columns.
        widths: (q, 2), the standard deviations of each pair's half sum and half difference.
    """

    def __init__(self, gram: Gram) -> None:
        self.gram = gram
        self.pairs, correlation = _near_copies(gram)
        variances = np.column_stack([1 + correlation, 1 - correlation]) / 2
        self.widths = np.sqrt(np.maximum(variances, _THINNEST**2))
        self._inverses: dict[tuple[float, type], Array] = {}

    def residuals(self, rows: Array, dtype: type) -> Array:
        """T x for each row x."""
        return self._mix(rows, 1 / self.gram.scale, 0.5 / self.widths, dtype)

    def directions(self, rows: Array, dtype: type) -> Array:
        """inv(T') u for each row u."""
        return self._mix(rows, self.gram.scale, self.widths, dtype)

    def restore(self, directions: Array) -> Array:
        """T' u for each row u, in place."""
        halves = directions[:, self.pairs] * (0.5 / self.widths)
        directions[:, self.pairs] = _sum_and_difference(halves)
        directions /= self.gram.scale
        return directions

    @cached_property
    def pivots(self) -> Array:
        """The non-zero pivots of S: each column's variance given the columns before it."""
        factor, _, rank, _ = lapack.dpstrf(self._matrix(), tol=NULL, overwrite_a=True)
        return factor.diagonal()[:rank] ** 2

    def inverse(self, rho: float, dtype: type) -> Array:
        """`rho inv(S + rho I)`. The last few are kept."""
        inverse = self._inverses.get((rho, dtype))
        if inverse is None:
            matrix = self._matrix()
            matrix[np.diag_indices_from(matrix)] += rho
            factor, failed = lapack.dpotrf(matrix, overwrite_a=True)
            if failed:
                raise not_a_gram()
            upper = lapack.dpotri(factor, overwrite_c=True)[0]
            upper *= rho
            # Entries that decay into the subnormal range would slow every product.
            upper[(upper < 1e-20) & (upper > -1e-20)] = 0.0
            inverse = np.add(upper, upper.T, dtype=dtype).T
            np.fill_diagonal(inverse, upper.diagonal())
            recent = list(self._inverses.items())[1 - _KEPT_INVERSES :]
            self._inverses = dict([*recent, ((rho, dtype), inverse)])
        return inverse

    def _matrix(self) -> Array:
        matrix = self.gram.standardised()
        for side in (matrix, matrix.T):
            side[:, self.pairs] = _sum_and_difference(side[:, self.pairs]) * (0.5 / self.widths)
        return matrix

    def _mix(self, rows: Array, by_column: Array, by_pair: Array, dtype: type) -> Array:
        mixed = np.multiply(rows, by_column, out=np.empty(rows.shape, dtype))
        paired = rows[:, self.pairs] * by_column[self.pairs]
        mixed[:, self.pairs] = _sum_and_difference(paired) * by_pair
        return mixed


def _sum_and_difference(pairs: Array) -> Array:
    return np.stack([pairs[..., 0] + pairs[..., 1], pairs[..., 0] - pairs[..., 1]], axis=-1)


def _near_copies(gram: Gram) -> tuple[Array, Array]:
    """Disjoint pairs of columns, the closest first, and their correlations."""
    closeness = gram.standardised().T
    np.abs(closeness, out=closeness)
    closeness[closeness > 1 - NULL] = 0.0  # exact copies do no harm: G cannot tell them apart
    partner, best = closeness.argmax(axis=1), closeness.max(axis=1)
    taken: dict[int, None] = {}  # an ordered set
    for j in np.argsort(-best)[: np.count_nonzero(best > _NEAR_COPY)]:
        if j not in taken and partner[j] not in taken:
            taken |= {j: None, partner[j]: None}
    pairs = np.array(list(taken), dtype=np.int64).reshape(-1, 2)
    first, second = pairs.T
    return pairs, gram.matrix[first, second] / (gram.scale[first] * gram.scale[second])


class Box(NamedTuple):
    """The box for lam = 1: (p,) half-widths, and the pairs and widths of `Coordinates`."""

    bounds: Array
    pairs: Array
    widths: Array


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
        shift[i], miss[i] = _nearest(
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


@subroutine
def _nearest(
    point: Array,
    normal: Array,
    box: Box,
    lam: float,
    shift: float,
    accuracy: float,
    out: Array,
) -> tuple[float, float]:
    """Write the projection to `out`. Return the slab's multiplier, and how far the slab is missed.

    The projection is the box's projection of `point - shift * normal`. Its height `normal'r` is
    piecewise linear and falls with `shift`, so Newton's method, kept inside a bracket and started
    from the last iteration's `shift`, needs a step or two.
    """
    bounds, pairs, widths = box
    real = out.dtype.type
    low, high, miss = -np.inf, np.inf, np.inf
    for _ in range(_MAX_STEPS):
        height, slope, size, offset = real(0), real(0), real(lam), real(shift)
        for j in range(len(point)):
            moved, limit = point[j] - offset * normal[j], size * bounds[j]
            inside = abs(moved) < limit
            out[j] = moved if inside else (limit if moved > 0 else -limit)
            height += normal[j] * out[j]
            slope += normal[j] * normal[j] if inside else real(0)

        total, steepness = np.float64(height), np.float64(slope)
        for i in range(len(pairs)):
            j, k = pairs[i, 0], pairs[i, 1]
            a, b = normal[j], normal[k]
            # Take back what the loop above counted for these two coordinates.
            total -= a * out[j] + b * out[k]
            steepness -= a * a * (abs(out[j]) < size * bounds[j])
            steepness -= b * b * (abs(out[k]) < size * bounds[k])
            moved_pair = (point[j] - shift * a, point[k] - shift * b)
            limits = (lam * bounds[j], lam * bounds[k])
            out[j], out[k], free = _nearest_in_pair(
                moved_pair, (a, b), (widths[i, 0], widths[i, 1]), limits
            )
            total += a * out[j] + b * out[k]
            steepness += free

        side = np.sign(shift) if shift != 0 else np.sign(total)
        miss = total - side * lam if shift != 0 or abs(total) > lam else 0.0
        if abs(miss) <= accuracy:
            break
        low, high = (shift, high) if miss > 0 else (low, shift)
        step = shift + miss / max(steepness, 1e-6)
        if step * shift < 0 and low < 0 < high:
            step = 0.0  # the slab may not bind at all
        shift = step if low < step < high else (low + high) / 2
    return shift, abs(miss)


@subroutine
def _nearest_in_pair(point: Pair, normal: Pair, widths: Pair, limits: Pair) -> tuple[float, ...]:
    """Project (s, t) onto |cs + dt| <= limits[0], |cs - dt| <= limits[1], for widths (c, d).

    Also returns the squared length of the part of `normal` along which the result can move.
    """
    (s, t), (a, b), (c, d) = point, normal, widths
    first, second = c * s + d * t, c * s - d * t
    length, overlap = c * c + d * d, c * c - d * d
    push_first = (first - min(max(first, -limits[0]), limits[0])) / length
    push_second = (second - min(max(second, -limits[1]), limits[1])) / length
    if push_first == 0 and push_second == 0:
        return s, t, a * a + b * b
    # Pushing onto one edge may satisfy the other constraint too. If neither does, it is a corner.
    first, second = first - overlap * push_second, second - overlap * push_first
    if abs(second) <= limits[1]:
        return s - push_first * c, t - push_first * d, (a * d - b * c) ** 2
    if abs(first) <= limits[0]:
        return s - push_second * c, t + push_second * d, (a * d + b * c) ** 2
    first, second = np.sign(first) * limits[0], np.sign(second) * limits[1]
    return (first + second) / (2 * c), (first - second) / (2 * d), 0.0
