"""Scoring and summing on one core, beside cvxpy and EconML. Times are the process's CPU time."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from econml.sklearn_extensions.linear_model import DebiasedLasso
from scipy import sparse
from threadpoolctl import threadpool_limits

from benchmarks.common import ROLES, cohort, keep, seconds
from hits_spark import HITS, HITSModel
from hits_spark.core import Moments

Table = list[dict[str, Any]]
P, PATIENTS = 500, 4096


def cpu(work: Callable[[], Any], repeats: int = 1) -> float:
    return seconds(work, repeats, time.process_time)


def cvxpy_patient(model: HITSModel, loading: np.ndarray) -> None:
    for arm in model.fitted.arms:
        x, u = arm.standardise(loading[None], np.ones(1))[0], cp.Variable(P)
        x, image = x / np.linalg.norm(x), arm.gram @ u
        bounds = [cp.norm_inf(image - x) <= arm.lam, cp.abs(x @ image - 1) <= arm.lam]
        cp.Problem(cp.Minimize(cp.quad_form(u, cp.psd_wrap(arm.gram))), bounds).solve()


def scoring() -> Table:
    patients, rows = cohort(PATIENTS, P, seed=1), []
    for size in (200, 1000, 3000, 10_000):
        frame = cohort(2 * size, P)
        linear = HITS(**ROLES).fit(frame)
        logistic = HITS(**ROLES, family="binomial").fit(frame.assign(y=frame["y"] > 0.8))
        lam = max(arm.lam for arm in logistic.fitted.arms)
        alike = HITS(**ROLES, lam=lam).fit(frame)
        each, binary, same_lam = (
            cpu(partial(m.transform, patients), 7) / PATIENTS for m in (linear, logistic, alike)
        )
        rows.append(
            {
                "patients an arm": size,
                "patients a second": round(1 / each),
                "binomial / Gaussian time": round(binary / each, 2),
                "the same, at one lam": round(binary / same_lam, 2),
                "one patient alone, ms": round(
                    1e3 * cpu(partial(linear.transform, patients[:1]), 101), 1
                ),
            }
        )
    return rows


def peers() -> Table:
    frame, patients = cohort(2000, P), cohort(PATIENTS, P, seed=1)
    model, loadings = HITS(**ROLES).fit(frame), patients.filter(like="x").to_numpy()

    def econml() -> None:
        for _, own in frame.groupby("arm"):
            DebiasedLasso().fit(
                own.filter(like="x").to_numpy(), own["y"].to_numpy()
            ).predict_interval(loadings)

    contests = {
        "cvxpy, scoring one patient": (
            cpu(lambda: model.transform(patients), 5) / PATIENTS,
            cpu(lambda: cvxpy_patient(model, loadings[0]), 3),
        ),
        f"EconML's DebiasedLasso, fitting and scoring {PATIENTS:,}": (
            cpu(lambda: HITS(**ROLES).fit(frame).transform(patients), 3),
            cpu(econml),
        ),
    }
    return [
        {
            "peer": name,
            "hits-spark, s": float(f"{ours:.2g}"),
            "peer, s": round(theirs, 1),
            "ratio": round(theirs / ours),
        }
        for name, (ours, theirs) in contests.items()
    ]


def sparse_moments() -> Table:
    rng, rows, columns, table = np.random.default_rng(0), 32_768, 2000, []
    for filled in (5, 10, 20, 40, 80):
        where = np.repeat(np.arange(rows), filled), rng.integers(columns, size=rows * filled)
        matrix = sparse.csr_matrix((np.ones(rows * filled), where), (rows, columns))
        table.append({"non-zeros a row": filled, "µs a row": cpu(partial(Moments.of, matrix), 5)})
    table.append(
        {"non-zeros a row": "stored dense", "µs a row": cpu(partial(Moments.of, matrix.toarray()))}
    )
    return [row | {"µs a row": round(1e6 * row["µs a row"] / rows, 1)} for row in table]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        keep("in_process", {"scoring": scoring(), "peers": peers(), "sparse": sparse_moments()})
