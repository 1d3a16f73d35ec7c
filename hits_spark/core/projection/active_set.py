"""An exact solver for one loading at a time: Goldfarb and Idnani's dual active-set method.

With a unit loading x, the dual of the projection problem is a Lasso in p + 1 variables:

    minimise  w'Hw / 2 - b'w + lam |w|_1,   H = [I x]' G [I x],   b = (x, 1),

and the direction is u = w[:p] + w[p] x. Each variable belongs to one constraint, which reads
|b - Hw|_j <= lam. The method keeps its active constraints tight and adds violated ones until none
is left. It needs no set-up, and either ends at the optimum or proves that there is none. A
solution with k active constraints costs about k^3, so it suits sparse solutions and hard rows.

In float32 it is nearly twice as quick. A row that float32 cannot be sure of goes on in float64.
"""

from typing import Any, NamedTuple

import numpy as np

from hits_spark.core.arrays import Array, row_dots
from hits_spark.core.jit import kernel, subroutine
from hits_spark.core.projection import cholesky
from hits_spark.core.projection.gram import NEGATIVE, NULL, Gram, not_a_gram
from hits_spark.core.projection.results import INDEFINITE, INFEASIBLE, SOLVED, UNFINISHED, Attempt

_SHORTLIST = 0.35  # a pass adds the constraints violated by this share of the worst violation
_SINGLE_ERROR = 3e-5  # allowed to a direction in float32, relative and in the Gram norm
DOUBTFUL = -1  # an outcome: rounding keeps the method from telling


class Precision(NamedTuple):
    exact: bool
    rounding: float  # the relative error of a sum of products
    flat: float  # a relative curvature below this may be rounding
    passes: int  # far more than are needed, unless rounding makes the method cycle


PRECISIONS: dict[Any, Precision] = {
    np.float64: Precision(True, 1e-14, NULL, 2000),
    np.float32: Precision(False, 1e-7, 2e-4, 100),
}


class Dual(NamedTuple):
    """One loading's Lasso. Without the second constraint, `target` is one shorter."""

    gram: Array  # H[:p, :p]
    border: Array  # H[p]
    target: Array  # b
    scale: Array  # what the square root of H[j, j] would be without cancellation
    lam: float
    precision: Precision


class Active(NamedTuple):
    """The k active variables, in the order of `factor`, which inverts their part of H."""

    variable: Array
    sign: Array
    weight: Array
    scale: Array
    factor: Array
    column: Array  # scratch
    step: Array  # scratch
    urgency: Array  # of every constraint: its scaled violation

    @classmethod
    def empty(cls, size: int, dtype: Any) -> "Active":
        room = size + cholesky.PADDING
        sign, weight, scale, column, step, urgency = np.zeros((6, room), dtype)
        factor = np.zeros((room, room), dtype)  # only the pages in use take up memory
        variable = np.zeros(room, np.uint32)
        return cls(variable, sign, weight, scale, factor, column, step, urgency[:size])


def solve(
    gram: Gram,
    loadings: Array,
    lam: Array,
    second_constraint: bool,
    *,
    dtype: Any = np.float64,
    guess: Array | None = None,
    limit: int | None = None,
    ceiling: Array | None = None,
) -> Attempt:
    """Solve (m, p) unit loadings at (m,) values of `lam`.

    `guess` holds the likely signs of the (m, p + 1) weights; it changes only the time taken. A row
    is left unfinished once it has more than `limit` active constraints, or its variance is sure to
    exceed its `ceiling`.
    """
    m, p = loadings.shape
    attempt = Attempt.blank(m, p)
    if guess is not None:
        attempt.signs[:] = guess
    ceiling = np.full(m, np.inf) if ceiling is None else ceiling
    rows, active = _duals(gram, loadings, dtype), Active.empty(p + second_constraint, dtype)
    _solve_rows(rows, active, lam, p + 1 if limit is None else limit, ceiling, attempt)
    if (attempt.outcome == INDEFINITE).any():
        raise not_a_gram()

    doubtful = attempt.outcome == DOUBTFUL
    attempt.outcome[doubtful] = UNFINISHED
    if doubtful.any() and dtype is np.float32:
        again = solve(
            gram,
            loadings[doubtful],
            lam[doubtful],
            second_constraint,
            guess=attempt.signs[doubtful],
            limit=limit,
            ceiling=ceiling[doubtful],
        )
        attempt.put(doubtful, again)
    return attempt


def _duals(gram: Gram, loadings: Array, dtype: Any) -> Dual:
    """With a row of `border` and of `target` for each loading."""
    m, p = loadings.shape
    matrix, (border, target) = gram.in_precision(dtype), np.empty((2, m, p + 1), dtype)
    target[:, :p], target[:, p] = loadings, 1.0
    np.matmul(target[:, :p], matrix, out=border[:, :p])
    border[:, p] = row_dots(border[:, :p], target[:, :p])
    scale = np.append(gram.scale, 0.0).astype(dtype)
    return Dual(matrix, border, target, scale, 0.0, PRECISIONS[dtype])


@kernel
def _solve_rows(
    rows: Dual, active: Active, lam: Array, limit: int, ceiling: Array, attempt: Attempt
) -> None:
    gram, borders, targets, scale, _, precision = rows
    p, size = len(gram), len(active.urgency)
    first: Any = np.int64(0)  # a literal 0 would compile `clear` twice
    for row in range(len(targets)):
        x, signs, direction = targets[row], attempt.signs[row], attempt.directions[row]
        variance = 0.0
        for j in range(p):
            variance += x[j] * scale[j] * x[j] * scale[j]
        scale[p] = np.sqrt(variance)
        dual = Dual(gram, borders[row], x[:size], scale, lam[row], precision)
        k, attempt.outcome[row], attempt.variance[row], attempt.needed[row] = _ascend(
            dual, active, _start(dual, active, signs), limit, ceiling[row]
        )

        for j in range(p + 1):
            signs[j] = 0
        for i in range(k):
            signs[active.variable[i]] = active.sign[i]
            if active.variable[i] < p:
                direction[active.variable[i]] += active.weight[i]
            else:
                for j in range(p):
                    direction[j] += active.weight[i] * x[j]
        cholesky.clear(active.factor, first, k)


@subroutine
def _ascend(
    dual: Dual, active: Active, k: int, limit: int, ceiling: float
) -> tuple[int, int, float, float]:
    """Return the last k, the outcome, u'Gu, and a bound on the feasible lam."""
    for _ in range(dual.precision.passes):
        worst, variance, sure = _survey(dual, active, k)
        if worst == 0:
            return k, SOLVED if sure else DOUBTFUL, variance, 0.0
        if variance > ceiling:
            return k, UNFINISHED, variance, 0.0
        for new in range(len(active.urgency)):
            if active.urgency[new] >= _SHORTLIST * worst:
                # Earlier additions in this pass may have all but cured the violation.
                least = 0.7 * _SHORTLIST * worst * dual.scale[new]
                k, outcome, needed = _add(dual, active, k, new, least)
                if outcome != UNFINISHED or k > limit:
                    return k, outcome, variance, needed
    return k, DOUBTFUL, variance, 0.0


@subroutine
def _start(dual: Dual, active: Active, signs: Array) -> int:
    """Make the guessed constraints tight, less those whose weight comes out of the wrong sign."""
    variable, sign, weight, _, factor, column, _, _ = active
    k: Any = np.int64(0)  # a literal 0 would compile the subroutines twice
    for new in range(len(dual.target)):
        if signs[new] != 0:
            diagonal = _read_column(dual, active, k, new)
            curvature, spread = _curvature(dual, active, k, new, diagonal)
            if curvature > max(dual.precision.flat, 1e-6) * spread:
                k = _append(dual, active, k, new, float(signs[new]), curvature)
    while True:
        for i in range(k):
            column[i] = dual.target[variable[i]] - dual.lam * sign[i]
        cholesky.solve(factor, k, column, weight)
        before = k
        for i in range(before - 1, -1, -1):
            if weight[i] * sign[i] < 0:
                k = _release(active, k, i)
        if k == before:
            return k


@subroutine
def _survey(dual: Dual, active: Active, k: int) -> tuple[float, float, bool]:
    """Fill `urgency`. Return the worst of it, u'Gu, and whether rounding has left them sound."""
    _, _, target, scale, lam, precision = dual
    variable, sign, weight, _, factor, drift, step, urgency = active
    _subtract_rows(dual, active, k)
    real, residual = target.dtype.type, urgency
    variance, magnitude, sure = 0.0, 0.0, True
    for i in range(k):
        variance += weight[i] * (target[variable[i]] - residual[variable[i]])
        magnitude += abs(weight[i]) * scale[variable[i]]
        drift[i], residual[variable[i]] = residual[variable[i]] - lam * sign[i], 0.0
        sure &= abs(drift[i]) <= 0.01 * lam + 1e-9

    borderline = real(0)
    for j in range(len(target)):
        rounding = real(precision.rounding) * (abs(target[j]) + real(magnitude) * scale[j])
        excess = abs(residual[j]) - real(lam + 1e-9 * lam)
        borderline += real(1) if abs(excess) <= rounding else real(0)
        urgency[j] = (excess - rounding) / scale[j]
    worst = real(0)
    for j in range(len(target)):
        if urgency[j] > worst:
            worst = urgency[j]
    if worst == 0 and not precision.exact:
        squared_error = cholesky.solve(factor, k, drift, step)
        sure &= borderline == 0 and squared_error <= _SINGLE_ERROR**2 * variance
    return worst, variance, sure


@subroutine
def _subtract_rows(dual: Dual, active: Active, k: int) -> None:
    """Put the residual b - Hw in the place of `urgency`."""
    gram, border, target, _, _, _ = dual
    variable, _, weight, _, _, _, amounts, residual = active
    # The variable p has its row in `border`, and so counts as 0 times some row of G.
    p, last = len(gram), target.dtype.type(0)
    for i in range(k + 3):
        amounts[i] = weight[i] if i < k and variable[i] < p else 0.0
        if i < k and variable[i] == p:
            last = weight[i]
    for j in range(len(target)):
        residual[j] = target[j] - last * border[j]
    for i in range(0, k, 4):
        a, b, c, d = variable[i] % p, variable[i + 1] % p, variable[i + 2] % p, variable[i + 3] % p
        u, v, w, z = amounts[i], amounts[i + 1], amounts[i + 2], amounts[i + 3]
        for j in range(p):
            residual[j] -= u * gram[a, j] + v * gram[b, j] + w * gram[c, j] + z * gram[d, j]
        if len(target) > p:
            residual[p] -= u * border[a] + v * border[b] + w * border[c] + z * border[d]


@subroutine
def _add(dual: Dual, active: Active, k: int, new: int, least: float) -> tuple[int, int, float]:
    """Make constraint `new` tight, if it is violated by more than `least`.

    Returns the new k, the outcome so far, and a bound on the feasible lam if that is INFEASIBLE.
    """
    _, _, target, _, lam, precision = dual
    variable, _, weight, _, _, column, step, _ = active
    diagonal, residual, self_term = _read_column(dual, active, k, new), target[new], 0.0
    for i in range(k):
        residual -= column[i] * weight[i]
    excess, side = abs(residual) - lam, 1.0 if residual > 0 else -1.0
    if excess <= least:
        return k, UNFINISHED, 0.0

    while True:
        curvature, spread = _curvature(dual, active, k, new, diagonal)
        flat = not curvature > precision.flat * spread
        unseen = flat and precision.exact
        if unseen and curvature < -NEGATIVE * spread:
            return k, INDEFINITE, 0.0
        room = 1e300 if unseen else excess / max(curvature, precision.rounding * spread)
        blocker, room = _first_to_zero(active, k, side, room)
        if unseen:
            # G cannot see this move. If it pays for its penalty, the dual is unbounded.
            gain, length = target[new], 1.0
            for i in range(k):
                gain, length = gain - step[i] * target[variable[i]], length + abs(step[i])
            if side * gain > lam * length or blocker < 0:
                return k, INFEASIBLE, side * gain / length
        elif flat and blocker < 0:
            return k, DOUBTFUL, 0.0

        self_term += room * side
        for i in range(cholesky.padded(k)):
            weight[i] -= weight.dtype.type(room * side) * step[i]
        if blocker < 0:
            weight[k] = self_term
            return _append(dual, active, k, new, side, curvature), UNFINISHED, 0.0
        # Another weight reached zero first: release its constraint and carry on.
        excess = max(excess - room * curvature, 0.0)
        k = _release(active, k, blocker)


@subroutine
def _curvature(
    dual: Dual, active: Active, k: int, new: int, diagonal: float
) -> tuple[float, float]:
    """Raising the new weight by 1, and lowering the others by `step`, keeps those tight.

    Fills `step`. Returns the curvature along that move, and what it would be without cancellation.
    """
    curvature = diagonal - cholesky.solve(active.factor, k, active.column, active.step)
    spread = dual.scale[new] * dual.scale[new]
    for i in range(cholesky.padded(k)):
        moved = active.step[i] * active.scale[i]
        spread += moved * moved
    return curvature, spread


@subroutine
def _first_to_zero(active: Active, k: int, side: float, room: float) -> tuple[int, float]:
    """The weight that a move of `room` takes to zero first, or -1; and how far the move gets."""
    blocker: Any = np.int64(-1)
    for i in range(k):
        height, fall = active.sign[i] * active.weight[i], active.sign[i] * side * active.step[i]
        if height < room * fall and fall > 0:
            blocker, room = i, max(height / fall, 0.0)
    return blocker, room


@subroutine
def _read_column(dual: Dual, active: Active, k: int, new: int) -> float:
    """Put H[active, new] in the scratch column, and return H[new, new]."""
    gram, border, p = dual.gram, dual.border, len(dual.gram)
    for i in range(k):
        j = active.variable[i]
        active.column[i] = border[j] if new == p else border[new] if j == p else gram[new, j]
    return border[p] if new == p else gram[new, new]


@subroutine
def _append(dual: Dual, active: Active, k: int, new: int, side: float, curvature: float) -> int:
    cholesky.append(active.factor, k, active.step, curvature)
    active.variable[k], active.sign[k], active.scale[k] = new, side, dual.scale[new]
    return k + 1


@subroutine
def _release(active: Active, k: int, position: int) -> int:
    variable, sign, weight, scale, factor, column, _, _ = active
    cholesky.remove(factor, k, position)
    for i in range(position, k - 1):
        variable[i], sign[i], weight[i] = variable[i + 1], sign[i + 1], weight[i + 1]
        scale[i], column[i] = scale[i + 1], column[i + 1]
    return k - 1
