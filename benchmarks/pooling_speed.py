"""What pooling costs, beside BCF, the rest of the fit and the scoring. One core's CPU time."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.common import RECORD_ROLES, ROLES, as_pandas, cohort, cpu, keep, records
from hits_spark import HITS
from hits_spark.core.inference.pooling import pool_arms
from hits_spark.simulation.methods import bayesian_causal_forest
from hits_spark.simulation.modifiers import POOLING_HELD_OUT


def contest(name: str, ours: float, other: float) -> dict[str, Any]:
    times = {"Pooling, s": ours, "The other, s": other, "Ratio": ours / other}
    return {"Pooling against": name} | {key: float(f"{x:.3g}") for key, x in times.items()}


def against_bcf() -> dict[str, Any]:
    trial = POOLING_HELD_OUT["codes-4000x200-few"](np.random.default_rng(0))
    fitted = trial.fit()
    ours, theirs = cpu(lambda: pool_arms(fitted), 3), cpu(lambda: bayesian_causal_forest(trial))
    return contest("BCF, 4,000 patients with 200 columns", ours, theirs)


def against_the_rest(name: str, study: HITS, frame: pd.DataFrame) -> list[dict[str, Any]]:
    models = []
    fitting = cpu(lambda: models.append(study.fit(frame)))
    model = replace(models[0])
    pooling, patients = cpu(model.pooled_fit), frame.head(50_000)
    model.transform(patients.head(10), pooled=True)
    plain, pooled = (cpu(lambda on=on: model.transform(patients, pooled=on), 5) for on in (0, 1))
    return [
        contest(f"the rest of the fit, {name}", pooling, fitting),
        contest(f"the rest of scoring {len(patients):,} of them", pooled - plain, plain),
    ]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        HITS(**RECORD_ROLES).fit(as_pandas(records(5000, 100))).pooled_fit()  # compiles
        sparse = (
            "200,000 patients with 2,000 codes",
            HITS(**RECORD_ROLES),
            as_pandas(records(200_000)),
        )
        dense = "4,000 patients with 500 dense columns", HITS(**ROLES), cohort(4000, 500)
        rows = [against_bcf(), *against_the_rest(*sparse), *against_the_rest(*dense)]
    keep("pooling_speed", {"speed": rows})
