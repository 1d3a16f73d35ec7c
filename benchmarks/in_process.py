"""Fitting and scoring on one core, beside scipy, cvxpy and EconML, in the process's CPU time.

python -m benchmarks.in_process [records] [dense] [peers]
"""

import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from econml.sklearn_extensions.linear_model import DebiasedLasso
from scipy import sparse
from threadpoolctl import threadpool_limits

from benchmarks.common import (
    RECORD_ROLES,
    ROLES,
    as_pandas,
    code_counts,
    cohort,
    keep,
    records,
    seconds,
)
from benchmarks.peers import by_cvxpy
from hits_spark import HITS, HITSModel

Table = list[dict[str, Any]]
P, PATIENTS, RECORDS = 500, 4096, 200_000


def cpu(work: Callable[[], Any], repeats: int = 1) -> float:
    return seconds(work, repeats, time.process_time)


def headline() -> Table:
    """200,000 records with 2,000 codes. The floor is scipy's X'X of the same rows."""
    table, rng = records(RECORDS), np.random.default_rng(0)
    others = np.column_stack([table[name] for name in ("age", "bmi", "female", "smoker")])
    design = sparse.hstack([others, code_counts(RECORDS, 2000, rng)], format="csr")
    frame, small = as_pandas(table), as_pandas(records(6000, 300))
    study = HITS(**RECORD_ROLES)
    study.fit(small).transform(small)  # compile
    floor = cpu(lambda: design.T @ design, 3)

    def row(work: str, patients: int, spent: float) -> dict[str, Any]:
        return {
            "work": work,
            "µs a patient": round(1e6 * spent / patients),
            "floors": round(spent / patients / (floor / RECORDS), 1),
        }

    def fit_and_score(name: str, patients: pd.DataFrame, scored: int) -> Table:
        models: list[HITSModel] = []
        fit = cpu(lambda: models.append(study.fit(patients)))
        score = cpu(lambda: models[0].transform(patients[:scored]))
        lam = max(arm.lam for arm in models[0].fitted.arms)
        return [
            row(f"Binomial fit{name}", len(patients), fit),
            row(f"Scoring{name} (lam = {lam:.2g})", scored, score),
        ]

    dicts = frame.assign(codes=table["codes"].to_pandas(maps_as_pydicts="strict"))
    return [
        row("scipy's X'X", RECORDS, floor),
        *fit_and_score("", frame, RECORDS),
        *fit_and_score(", maps as Python dicts", dicts, RECORDS),
        *fit_and_score(", 80,000 patients", frame[:80_000], 10_000),
        *fit_and_score(", 30,000 patients", frame[:30_000], 30_000),
    ]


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
        for _, arm in frame.groupby("arm"):
            lasso = DebiasedLasso().fit(arm.filter(like="x").to_numpy(), arm["y"].to_numpy())
            lasso.predict_interval(loadings)

    solvers = [(arm, by_cvxpy(arm.gram, arm.lam)) for arm in model.fitted.arms]

    def cvxpy(patient: int) -> None:
        for arm, solve in solvers:
            solve(arm.standardise(loadings[[patient]], np.ones(1))[0])

    def one_at_a_time(score: Callable[[int], Any]) -> float:
        score(0)  # each side prepares
        return float(np.median([cpu(partial(score, patient)) for patient in (1, 2, 3)]))

    contests = {
        "cvxpy, the two directions of one patient": (
            one_at_a_time(lambda patient: model.transform(patients[patient : patient + 1])),
            one_at_a_time(cvxpy),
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


PARTS: dict[str, Callable[[], Table]] = {"records": headline, "dense": scoring, "peers": peers}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    pa.set_cpu_count(1)
    with threadpool_limits(1):
        for part in sys.argv[1:] or PARTS:
            keep(f"local_{part}", {part: PARTS[part]()})
