"""The projection problem for many loadings that share a Gram matrix."""

from functools import partial

from hits_spark.core.arrays import Array
from hits_spark.core.projection import inputs, ladder
from hits_spark.core.projection.edge import solve_rung
from hits_spark.core.projection.gram import Gram
from hits_spark.core.projection.results import Projection
from hits_spark.core.projection.schedule import Scheduler


def project(
    gram: Array, loadings: Array, lam: float, *, tol: float = 1e-3, second_constraint: bool = True
) -> Projection:
    """Find, for each loading x, the direction u that solves

        minimise    u'Gu
        subject to  |Gu - x|_inf <= lam |x|   and   |x'Gu - |x|^2| <= lam |x|^2.

    A row for which this is infeasible, or nearly so, is solved at a larger `lam` and reported.

    Args:
        gram: (p, p), symmetric and positive semi-definite.
        loadings: (m, p), one loading a row.
        lam: 0 or more.
        tol: The error allowed in a direction, relative and in the norm sqrt(u'Gu).
        second_constraint: False drops the second constraint, for comparison.
    """
    projector = Projector(inputs.gram(gram))
    return projector.solve(loadings, lam, tol=tol, second_constraint=second_constraint)


class Projector:
    """`project` for a trusted Gram matrix, keeping its factorisations between calls.

    The matrix is not copied and must not change. A pickle holds the matrix alone.
    """

    def __init__(self, gram: Array) -> None:
        self.gram = Gram(gram)
        self._scheduler = Scheduler(self.gram)

    def __reduce__(self) -> tuple[type, tuple[Array]]:
        return type(self), (self.gram.matrix,)

    def solve(
        self,
        loadings: Array,
        lam: float,
        *,
        tol: float = 1e-3,
        second_constraint: bool = True,
        relaxation: ladder.Relaxation = ladder.USUAL,
    ) -> Projection:
        """The directions of (m, p) loadings. See `project`."""
        loadings = inputs.matrix("loadings", loadings, len(self.gram.matrix))
        lam, tol = inputs.number("lam", lam, zero_allowed=True), inputs.number("tol", tol)
        solve = partial(solve_rung, self._scheduler, relaxation, tol, second_constraint)
        return ladder.climb(solve, loadings, lam, relaxation)
