"""Fitting and scoring on one core, beside scipy, cvxpy and EconML, in the process's CPU time.

python -m benchmarks.in_process [records] [smaller] [covered] [dense] [cvxpy] [econml]
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import sparse
from threadpoolctl import threadpool_limits

from benchmarks.common import (
    RECORD_ROLES,
    ROLES,
    as_pandas,
    code_counts,
    cohort,
    cpu,
    keep,
    records,
)
from benchmarks.peers import by_cvxpy
from hits_spark import HITS, HITSModel
from hits_spark.core.projection import project

Table = list[dict[str, Any]]
P, PATIENTS, RECORDS = 500, 4096, 200_000
SMALLER = (10_000, 30_000, 50_000, 80_000)


def compile_solvers() -> None:
    """Both solvers, in both precisions: some are first needed for a rare patient."""
    rows = np.random.default_rng(0).standard_normal((3000, 250))
    for lam, tol in product((0.002, 0.2), (1e-3, 1e-6)):
        project(rows.T @ rows / len(rows), rows[:300], lam, tol=tol)


def headline() -> Table:
    """200,000 records with 2,000 codes. The floor is scipy's X'X of the same rows."""
    table, rng = records(RECORDS), np.random.default_rng(0)
    others = np.column_stack([table[name] for name in ("age", "bmi", "female", "smoker")])
    design = sparse.hstack([others, code_counts(RECORDS, 2000, rng)], format="csr")
    frame, small = as_pandas(table), as_pandas(records(6000, 300))
    study = HITS(**RECORD_ROLES)
    study.fit(small).transform(small)
    compile_solvers()
    floor = cpu(lambda: design.T @ design, 3)

    def row(work: str, spent: float) -> dict[str, Any]:
        each = round(1e6 * spent / RECORDS)
        return {"work": work, "µs a patient": each, "floors": round(spent / floor, 1)}

    def fit_and_score(name: str, patients: pd.DataFrame) -> Table:
        models: list[HITSModel] = []
        fit = cpu(lambda: models.append(study.fit(patients)))
        score = cpu(lambda: models[0].transform(patients))
        return [row(f"Binomial fit{name}", fit), row(f"Scoring{name}", score)]

    dicts = frame.assign(codes=table["codes"].to_pandas(maps_as_pydicts="strict"))
    return [
        row("scipy's X'X", floor),
        *fit_and_score("", frame),
        *fit_and_score(", maps as Python dicts", dicts),
    ]


def smaller_cohorts() -> Table:
    """Where each patient needs a solve, and what it costs to ask for the closed form instead."""
    frame, patients = as_pandas(records(80_000)), as_pandas(records(20_000, seed=1))
    compile_solvers()

    def row(size: int) -> dict[str, Any]:
        usual, exact = (HITS(**RECORD_ROLES, lam=lam).fit(frame[:size]) for lam in (None, 0))
        errors = [model.transform(patients[:1500])["ite_se"] for model in (usual, exact)]
        solved = patients[:5000]
        return {
            "patients in the fit": size,
            "lam": max(arm.lam for arm in usual.fitted.arms),
            "scored a second": len(solved) / cpu(partial(usual.transform, solved)),
            "with lam=0": len(patients) / cpu(partial(exact.transform, patients)),
            "whose intervals are wider by": f"{(errors[1] / errors[0]).median() - 1:.0%}",
        }

    return [row(size) for size in SMALLER]


def smaller_coverage() -> Table:
    """Of the same 1,100 new patients, over three cohorts of each size."""
    patients = as_pandas(records(1100, seed=1, truth=True))

    def covered(size: int, lam: float | None) -> float:
        cohorts = (as_pandas(records(size, seed=seed)) for seed in (2, 3, 4))
        scores = pd.concat(
            HITS(**RECORD_ROLES, lam=lam).fit(c).transform(patients) for c in cohorts
        )
        return scores["effect"].between(scores["ite_lower"], scores["ite_upper"]).mean()

    return [
        {"patients in the fit": n, "covers": covered(n, None), "with lam=0": covered(n, 0)}
        for n in SMALLER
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


def contest(work: str, ours: float, theirs: float) -> Table:
    return [{"work": work, "hits-spark, s": ours, "peer, s": theirs, "ratio": round(theirs / ours)}]


def cvxpy() -> Table:
    model, patients = HITS(**ROLES).fit(cohort(2000, P)), cohort(4, P, seed=1)
    solvers = [(arm, by_cvxpy(arm.gram, arm.lam)) for arm in model.fitted.arms]

    def directions(patient: pd.DataFrame) -> None:
        for arm, solve in solvers:
            solve(arm.standardise(patient.filter(like="x").to_numpy(), np.ones(1))[0])

    def one_at_a_time(score: Callable[[pd.DataFrame], Any]) -> float:
        score(patients[:1])  # each side prepares
        return float(np.median([cpu(partial(score, patients[at : at + 1])) for at in (1, 2, 3)]))

    return contest("cvxpy: one patient", one_at_a_time(model.transform), one_at_a_time(directions))


def econml() -> Table:
    from econml.sklearn_extensions.linear_model import DebiasedLasso

    frame, patients = cohort(2000, P), cohort(PATIENTS, P, seed=1)

    def peer() -> None:
        for _, arm in frame.groupby("arm"):
            lasso = DebiasedLasso().fit(arm.filter(like="x").to_numpy(), arm["y"].to_numpy())
            lasso.predict_interval(patients.filter(like="x").to_numpy())

    ours = cpu(lambda: HITS(**ROLES).fit(frame).transform(patients), 3)
    return contest(f"EconML's DebiasedLasso: fitting, and scoring {PATIENTS:,}", ours, cpu(peer))


PARTS: dict[str, Callable[[], Table]] = {
    "records": headline,
    "smaller": smaller_cohorts,
    "covered": smaller_coverage,
    "dense": scoring,
    "cvxpy": cvxpy,
    "econml": econml,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    pa.set_cpu_count(1)
    with threadpool_limits(1):
        for part in sys.argv[1:] or PARTS:
            keep(f"local_{part}", {part: PARTS[part]()})
