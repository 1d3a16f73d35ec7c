"""The projection of loadings that are a sparse row less a common centre, with lam > 0.

Neither a loading nor its direction is ever stored in full. The method is coordinate descent on the
dual, and active_set.py has the notation.

Rare codes are nearly uncorrelated, so each needs only a few steps. A step subtracts a row of G from
the residual. That row is S[j] - centre[j] * centre, where S[j] is zero wherever no patient has both
columns, so the residual is kept as a vector plus a multiple of the centre.

One direction would take hundreds: x is nearly a sum of the patient's own columns, so w[p] can be
traded against their weights at almost no cost. Each sweep also takes a step along that valley.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hits_spark.core.arrays import Array, Matrix
from hits_spark.core.jit import kernel, subroutine
from hits_spark.core.projection.gram import Gram
from hits_spark.core.projection.ladder import Relaxation

_FULLEST = 0.4  # with a larger share of active constraints, the dense solvers are quicker
_DENSE_ROW = 0.2  # the share of non-zeros from which a row is quicker to subtract whole
_FINEST = 2e-6  # a smaller defect is lost in float32
_PILOT_ROWS = 16
# Of a step. Common columns take more, as they are more correlated and so converge more slowly.
_OVERSHOOT, _COMMON_OVERSHOOT = 0.2, 0.4
_SWEEPS_A_SURVEY = 4
_STEPS_A_COLUMN = 4  # the dense solvers are quicker for a row that takes more


class SparseDirections(NamedTuple):
    """u = weights + multiple * x, for the rows that were solved."""

    weights: Matrix
    multiple: Array
    variance: Array  # u'Gu
    solved: Array


class SparseProjector:
    """Solves x = row - `centre`. A row that is not plainly `ok` is left for `Projector`."""

    def __init__(
        self, gram: Gram, centre: Array, lam: float, tol: float, relaxation: Relaxation
    ) -> None:
        # As in ADMM, the error is about the defect over the root of the least curvature.
        defect = tol * gram.basis.factor.diagonal().min() / 8
        leeway = np.minimum(defect * np.append(gram.scale, 1.0), min(0.01, 10 * tol) * lam)
        self._problem: Problem | None = None
        if leeway.min() < _FINEST or gram.precision(np.array([lam]), tol) is not np.float32:
            return
        second = gram.matrix + np.outer(centre, centre)
        filled = np.abs(second) > 1e-10
        filled[filled.mean(axis=1) > _DENSE_ROW] = False
        self._problem = Problem(
            gram=gram.in_precision(np.float32),
            centre=np.append(centre, 0).astype(np.float32),
            pulled=(gram.matrix @ centre).astype(np.float32),
            leeway=leeway.astype(np.float32),
            least_leeway=float(leeway.min()),
            lam=lam,
            inflation=0.98 * relaxation.inflation,  # clear of where `edge` doubts a row
            starts=np.cumsum([0, *filled.sum(axis=1), 0]).astype(np.uint64),
            # The steps wait on memory, so the smaller type is the quicker.
            columns=filled.nonzero()[1].astype(np.uint16 if len(centre) <= 2**16 else np.uint32),
            values=second[filled].astype(np.float32),
        )

    def solve(self, rows: Matrix) -> SparseDirections:
        m, p = rows.shape
        room, counts = min(p + 1, max(64, int(_FULLEST * p))), np.full(m, -1)
        variables, weights = np.zeros((m, room), np.int32), np.zeros((m, room), np.float32)
        variances = np.zeros(m)
        if self._problem is not None:
            entries = rows.indptr.astype(np.int64), rows.indices.astype(np.uint32), rows.data
            _solve_rows(self._problem, Row.empty(p), entries, variables, weights, counts, variances)
        used, starts = np.arange(room) < counts[:, None], np.cumsum(np.append(0, counts.clip(0)))
        both = sparse.csr_matrix((weights[used], variables[used], starts), (m, p + 1), float)
        return SparseDirections(both[:, :p], both @ np.eye(1, p + 1, p)[0], variances, counts >= 0)


class Problem(NamedTuple):
    gram: Array
    centre: Array  # with a last entry of 0
    pulled: Array  # G times the centre
    leeway: Array  # the defect at which each of the p + 1 coordinates is left alone
    least_leeway: float
    lam: float
    inflation: float
    starts: Array  # of the rows of S, which are left empty where G's own row is quicker
    columns: Array
    values: Array


class Row(NamedTuple):
    """Vectors of length p + 1 for one loading."""

    x: Array
    border: Array  # H[p]
    residual: Array  # b - Hw, less `shift` times the centre
    weight: Array
    valley: Array  # H times the valley's direction
    traded: Array  # that direction is 1 in w[p], less this
    shortlist: Array
    shift: Array  # (1,)

    @classmethod
    def empty(cls, p: int) -> "Row":
        # Each vector starts a cache line, since a store that straddles two is twice as slow.
        width = (p // 16 + 1) * 16
        memory = np.zeros(6 * width + 16, np.float32)
        aligned = memory[-memory.ctypes.data % 64 // 4 :][: 6 * width].reshape(6, width)
        x, border, residual, weight, valley, traded = aligned[:, : p + 1]
        shortlist, shift = np.zeros(p + 1, np.uint32), np.zeros(1, np.float32)
        return cls(x, border, residual, weight, valley, traded, shortlist, shift)


@kernel
def _solve_rows(
    problem: Problem,
    row: Row,
    entries: tuple[Array, Array, Array],
    variables: Array,
    weights: Array,
    counts: Array,
    variances: Array,
) -> None:
    """Row i's solution is the first `counts[i]` of its `weights`. It is left at -1 for none."""
    (starts, columns, values), p, failures = entries, len(problem.gram), 0
    precision = 1 / np.diag(problem.gram)
    for i in range(len(counts)):
        if i >= _PILOT_ROWS and 2 * failures > i:
            return
        filled = columns[starts[i] : starts[i + 1]]
        length = _load(problem, row, filled, values[starts[i] : starts[i + 1]])
        ceiling = 0.0
        for j in range(p):
            ceiling += problem.inflation * row.x[j] * row.x[j] * precision[j]
        listed = _descend(problem, row, filled) if length > 0 else -1
        variance = 0.0
        for j in row.shortlist[: max(listed, 0)]:
            variance += row.weight[j] * (row.x[j] - row.residual[j])
        if not (0 <= listed <= variables.shape[1] and variance <= ceiling):
            failures += 1
            continue
        counts[i], variances[i] = 0, variance * length**2
        for j in row.shortlist[:listed]:
            if row.weight[j] != 0:
                variables[i, counts[i]] = j
                weights[i, counts[i]] = row.weight[j] * (length if j < p else 1.0)
                counts[i] += 1


@subroutine
def _load(problem: Problem, row: Row, filled: Array, values: Array) -> float:
    """Start at w = 0. Returns the loading's length, or 0 if float32 cannot be trusted with it."""
    gram, x, border, p = problem.gram, row.x, row.border, len(problem.gram)
    for j in range(p):
        x[j], border[j] = -problem.centre[j], -problem.pulled[j]
    for entry in range(len(filled)):
        x[filled[entry]] += values[entry]
        _subtract(border, np.float32(-values[entry]), gram[filled[entry]])
    squares = curvature = np.float32(0)
    for j in range(p):
        squares += x[j] * x[j]
        curvature += x[j] * border[j]
    if not (0.1 < squares < 1e12 and curvature > 0):
        return 0.0
    unit = np.float32(1) / np.sqrt(squares)
    for j in range(p):
        x[j], border[j] = x[j] * unit, border[j] * unit
    x[p], border[p], row.shift[0] = 1.0, curvature / squares, 0.0
    for j in range(p + 1):
        row.residual[j], row.valley[j], row.weight[j], row.traded[j] = x[j], border[j], 0.0, 0.0
    return 1 / unit


@subroutine
def _descend(problem: Problem, row: Row, filled: Array) -> int:
    """Returns the length of the shortlist that holds the solution, or -1 to give the row up."""
    p, residual, weight, shortlist = len(problem.gram), row.residual, row.weight, row.shortlist
    lam, steps = np.float32(problem.lam), 0
    # The patient's own columns first, as they decide which others matter.
    shortlist[0] = p
    for entry in range(len(filled)):
        shortlist[entry + 1] = filled[entry]
    for _ in range(2):
        _sweep(problem, row, shortlist[: len(filled) + 1], lam)
        _along_valley(problem, row, filled)
    # Small defects wait, as the large steps would only disturb them again.
    coarse = np.float32(2) * lam
    while steps < _STEPS_A_COLUMN * max(p, 256):
        _settle(problem, row)
        listed = np.uint32(0)
        for j in range(p + 1):
            shortlist[listed] = j
            listed += np.uint32((weight[j] != 0) | (abs(residual[j]) > lam))
        for sweep in range(_SWEEPS_A_SURVEY):
            coarse *= np.float32(0.6)
            moved = _sweep(problem, row, shortlist[:listed], coarse)
            moved += _along_valley(problem, row, filled)
            steps += moved
            if not moved and coarse <= problem.least_leeway:
                if sweep > 0:
                    break
                return int(listed)
    return -1


@subroutine
def _sweep(problem: Problem, row: Row, listed: Array, coarse: np.float32) -> int:
    """Minimise along each coordinate that is beyond its leeway and `coarse`, and count those."""
    gram, centre, _, leeway, _, _, _, starts, columns, values = problem
    _, border, residual, weight, _, _, _, shift = row
    p, lam, zero, steps = len(gram), np.float32(problem.lam), np.float32(0), 0
    for j in listed:
        pull, old = residual[j] + shift[0] * centre[j], weight[j]
        defect = abs(pull) - lam if old == 0 else abs(pull - np.copysign(lam, old))
        if defect <= max(leeway[j], coarse):
            continue
        curvature = border[p] if j == p else gram[j, j]
        free = pull + curvature * old
        weight[j] = np.copysign(max(abs(free) - lam, zero), free) / curvature
        whole = starts[j] == starts[j + 1]
        overshoot = np.float32(_COMMON_OVERSHOOT if whole else _OVERSHOOT)
        beyond = weight[j] + overshoot * (weight[j] - old)
        if old * beyond > 0:
            weight[j] = beyond
        move, steps = weight[j] - old, steps + 1
        residual[p] -= move * border[j]
        if j == p:
            _subtract(residual, move, border[:p])
        elif whole:
            _subtract(residual, move, gram[j])
        else:
            shift[0] += move * centre[j]
            for entry in range(starts[j], starts[j + 1]):
                residual[columns[entry]] -= move * values[entry]
    return steps


@subroutine
def _settle(problem: Problem, row: Row) -> None:
    """Make `residual` the whole residual."""
    _subtract(row.residual, -row.shift[0], problem.centre)
    row.shift[0] = 0


@subroutine
def _along_valley(problem: Problem, row: Row, filled: Array) -> bool:
    """Minimise along the valley, as far as the first weight that reaches zero."""
    p, weight, traded = len(problem.gram), row.weight, row.traded
    if weight[p] == 0:
        return False
    _settle(problem, row)
    for j in filled:
        amount = row.x[j] if weight[j] != 0 else np.float32(0)
        if amount != traded[j]:
            _subtract(row.valley, amount - traded[j], problem.gram[j])
            row.valley[p] -= (amount - traded[j]) * row.border[j]
            traded[j] = amount
    slope, curvature = row.residual[p] - problem.lam * np.sign(weight[p]), float(row.valley[p])
    for j in filled:
        slope -= traded[j] * (row.residual[j] - problem.lam * np.sign(weight[j]))
        curvature -= traded[j] * row.valley[j]
    curvature = max(curvature, 1e-4)
    if abs(slope) <= 2 * problem.leeway[p] * np.sqrt(curvature):
        return False
    move = slope / curvature
    blocker: Any = -1
    if move / weight[p] < -1:
        move, blocker = -weight[p], p
    for j in filled:
        if traded[j] != 0 and move * traded[j] / weight[j] > 1:
            move, blocker = weight[j] / traded[j], np.int64(j)
    for j in filled:
        weight[j] -= move * traded[j]
    weight[p] += move
    if blocker >= 0:
        weight[blocker] = 0
    _subtract(row.residual, np.float32(move), row.valley)
    return True


@subroutine
def _subtract(target: Array, amount: Any, vector: Array) -> None:
    for j in range(len(vector)):
        target[j] -= amount * vector[j]
