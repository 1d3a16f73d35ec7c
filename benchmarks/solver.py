"""Time the projection solver against one matrix product, and against other solvers.

    python -m benchmarks.solver [--breast Breast.csv.gz]

Everything runs on one thread and is timed in process CPU time. Every row of every timed batch is
compared with a solve a thousand times tighter, and checked against its constraints.
"""

import argparse
import time
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain, product
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy import signal, stats
from threadpoolctl import threadpool_limits

from benchmarks.common import keep
from benchmarks.peers import Solver, by_cvxpy, by_lars
from hits_spark.core.arrays import Array, row_dots
from hits_spark.core.projection import Projection, Projector, project
from hits_spark.core.settings import universal_level

Result = TypeVar("Result")
Row = dict[str, Any]

PATIENTS = 4096
SIZES = (200, 1_000, 50_000)
SHARE = 0.4  # of the universal level: tighter, and so slower, than a fit's default

GAUSSIAN, MIXED = "Gaussian", "one-hot blocks and near copies"
RARE, VERY_RARE = "counts, prevalence 2% to 30%", "counts, prevalence 0.5% to 30%"


@dataclass(frozen=True)
class Problem:
    design: str
    n: int
    gram: Array
    loadings: Array

    @property
    def lam(self) -> float:
        return SHARE * universal_level(self.n, len(self.gram))

    @property
    def label(self) -> Row:
        return {"design": self.design, "p": len(self.gram), "n": self.n}


def draw(design: str, n: int, p: int, rng: np.random.Generator) -> Array:
    """n patients. Neighbouring columns have correlation 0.5 before they are transformed."""
    noise = rng.standard_normal((n, p))
    noise[:, 1:] *= np.sqrt(0.75)
    z = signal.lfilter([1], [1, -0.5], noise, axis=1)
    if design in (RARE, VERY_RARE):
        rarest = 0.02 if design == RARE else 0.005
        prevalence = np.random.default_rng(0).permutation(np.geomspace(rarest, 0.3, p))
        illness = np.sqrt(0.8) * z + np.sqrt(0.2) * rng.standard_normal((n, 1))
        return np.log1p((illness > stats.norm.isf(prevalence)) * (1 + rng.poisson(1, (n, p))))
    if design == MIXED:
        for start in range(0, p // 5, 10):
            z[:, start : start + 10] = np.eye(10)[rng.integers(10, size=n)]
        k = p // 20
        z[:, -k:] = z[:, -2 * k : -k] + np.geomspace(1e-3, 0.1, k) * rng.standard_normal((n, k))
    return z


def standardise(design: str, arm: Array, patients: Array) -> Problem:
    centre, scale = arm.mean(axis=0), patients.std(axis=0)
    rows = (arm - centre) / scale
    return Problem(design, len(arm), rows.T @ rows / len(arm), (patients - centre) / scale)


def simulate(design: str, n: int, p: int) -> Problem:
    rng = np.random.default_rng([n, p])
    return standardise(design, draw(design, n, p, rng), draw(design, PATIENTS, p, rng))


def timed(task: Callable[..., Result], *arguments: Any) -> tuple[Result, float]:
    """The result, and the shortest of up to five runs; fewer once a second is spent."""
    seconds: list[float] = []
    while len(seconds) < 5 and sum(seconds) < 1:
        start = time.process_time()
        result = task(*arguments)
        seconds.append(time.process_time() - start)
    return result, min(seconds)


def worst_error(gram: Array, found: Array, exact: Array) -> float:
    difference = found - exact
    squared, size = row_dots(difference @ gram, difference), row_dots(exact @ gram, exact)
    return float(np.sqrt(np.max(np.abs(squared) / np.maximum(size, 1e-300))))


def audit(gram: Array, loadings: Array, lam: float, result: Projection) -> Row:
    exact = project(gram, loadings, lam, tol=1e-6)
    length = np.linalg.norm(loadings, axis=1, keepdims=True)
    residual = (result.directions @ gram - loadings) / length
    left = np.maximum(np.abs(residual).max(axis=1), np.abs(row_dots(residual, loadings / length)))
    return {
        "worst_error": worst_error(gram, result.directions, exact.directions),
        "worst_excess_over_lam": float(max(np.max(left / result.lam) - 1, 0)),
        "relaxed": int(np.sum(result.status == "relaxed")),
        "failed": int(np.sum(result.status == "failed")),
        "lam_differs_from_tight_solve": int(np.sum(result.lam != exact.lam)),
    }


def throughput(problem: Problem) -> Row:
    """One call of `project`, with its input checks and set-up."""
    gram, loadings = problem.gram, problem.loadings
    _, floor = timed(np.matmul, loadings, gram)
    result, seconds = timed(project, gram, loadings, problem.lam)
    return problem.label | {
        "patients": len(loadings),
        "microseconds_per_patient": 1e6 * seconds / len(loadings),
        "times_floor": seconds / floor,
        **audit(gram, loadings, problem.lam, result),
    }


def latency(problem: Problem) -> Row:
    """Small calls on a fresh Gram matrix, and single loadings through a prepared projector."""
    row, projector = problem.label, Projector(problem.gram)
    for m in (1, 40):
        _, seconds = timed(project, problem.gram, problem.loadings[:m], problem.lam)
        row[f"fresh_{m}_ms"] = 1e3 * seconds
    projector.solve(problem.loadings[:256], problem.lam)
    singles = [timed(projector.solve, x[None], problem.lam)[1] for x in problem.loadings[:20]]
    return row | {"prepared_1_ms": 1e3 * float(np.median(singles))}


def least_squares(problem: Problem) -> Row:
    _, floor = timed(np.matmul, problem.loadings, problem.gram)
    result, seconds = timed(project, problem.gram, problem.loadings, 0.0)
    residual = np.abs(result.directions @ problem.gram - problem.loadings).max()
    return problem.label | {"times_floor": seconds / floor, "worst_residual": float(residual)}


def hard_row(problem: Problem) -> Row:
    """The same batch with and without one infeasible row: a patient in ten categories at once."""
    spoiled = problem.loadings.copy()
    spoiled[0, :10] = 5.0
    _, before = timed(project, problem.gram, problem.loadings, problem.lam)
    result, after = timed(project, problem.gram, spoiled, problem.lam)
    return problem.label | {"status": str(result.status[0]), "slowdown": after / before}


def peers(problem: Problem) -> list[Row]:
    """Each solver takes the same loadings one at a time, after a first call to prepare."""
    gram, lam, projector = problem.gram, problem.lam, Projector(problem.gram)
    loadings = problem.loadings[:4]

    def one_by_one(solve: Solver) -> tuple[Array, float]:
        solve(loadings[0])
        directions, seconds = timed(lambda: np.array([solve(x) for x in loadings[1:]]))
        return directions, seconds / len(directions)

    directions, ours = one_by_one(lambda x: projector.solve(x[None], lam).directions[0])
    rows = []
    for name, prepare in (("cvxpy (Clarabel)", by_cvxpy), ("lars_path_gram", by_lars)):
        others, theirs = one_by_one(prepare(gram, lam))
        times = {"peer": name, "peer, ms": 1e3 * theirs, "hits-spark, ms": 1e3 * ours}
        gap = worst_error(gram, directions, others)
        rows.append(problem.label | times | {"ratio": theirs / ours, "difference": gap})
    return rows


def memory(problem: Problem) -> Row:
    """The peak of what one call allocates, the directions that it returns included."""
    tracemalloc.start()
    result = project(problem.gram, problem.loadings, problem.lam)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return problem.label | {"patients": len(result.lam), "peak_megabytes": peak / 1e6}


def breast_arms(path: Path) -> list[Problem]:
    table = pd.read_csv(path, index_col=0)
    genes = table.drop(columns=["status", "time", "treat"]).to_numpy()
    return [standardise("breast cohort", genes[table.treat == arm], genes) for arm in (-0.5, 0.5)]


def run(breast: Path | None = None) -> dict[str, Any]:
    """Every table, each a flat list of labelled rows. The breast cohort is used if given."""
    with threadpool_limits(1):
        designs = (GAUSSIAN, RARE, VERY_RARE, MIXED)
        small = {(design, n): simulate(design, n, 500) for design in designs for n in SIZES}
        for problem, tol in product([small[GAUSSIAN, 50_000], small[RARE, 200]], (1e-3, 1e-6)):
            project(problem.gram, problem.loadings, problem.lam, tol=tol)  # compile
        plain = [small[design, n] for design in (GAUSSIAN, RARE) for n in SIZES]
        large = (simulate(design, n, 2000) for design in designs for n in SIZES)
        return {
            "throughput": [throughput(problem) for problem in chain(small.values(), large)],
            "breast": [throughput(arm) for arm in breast_arms(breast)] if breast else [],
            "latency": [latency(problem) for problem in plain],
            "least_squares": [least_squares(small[design, 50_000]) for design in (RARE, MIXED)],
            "hard_row": [hard_row(small[MIXED, n]) for n in SIZES],
            "peers": [row for problem in (plain[1], plain[4]) for row in peers(problem)],
            "memory": [memory(simulate(GAUSSIAN, 50_000, 2000))],
        }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--breast", type=Path, help="biospear's Breast, as CSV")
    keep("solver", run(parser.parse_args().breast))
