"""Cohorts whose best rule is known, and the saved example. To write that for a new format:

python -m tests.policy.cohorts tests/data/models/vN/rule
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from hits_spark.policy import learn_rule
from tests.support import fit

WARD = "ward's `name`"
WARDS = ["north", "St. Mary's \\ ${env:HOME}", "East  Wing", "south"]
MESSY = {"log": "crp", "missing_values": {"crp": [999]}}


def messy_cohort(n=3000, seed=0):
    """`new` is better where crp is over 20 or missing, outside the second and third wards."""
    rng = np.random.default_rng(seed)
    crp = rng.lognormal(3, 1, n)
    table = pd.DataFrame(
        {
            "id": np.arange(n),
            "arm": rng.choice(["new", "usual"], n),
            "crp": np.select([rng.random(n) < 0.08, rng.random(n) < 0.04], [np.nan, 999], crp),
            WARD: rng.choice(WARDS, n, p=[0.4, 0.2, 0.2, 0.2]),
            "age": rng.integers(20, 90, n),
        }
    )
    helped = ~(table["crp"] <= 20) & ~table[WARD].isin(WARDS[1:3])
    effect = np.where(helped, 2, -2) * (table["arm"] == "new")
    return table.assign(y=effect + table["age"] / 30 + rng.standard_normal(n)), helped


def write_example(folder):
    cohort, _ = messy_cohort()
    rule = learn_rule(fit(cohort, **MESSY), cohort, cost=0.5)
    rule.save(folder / "rule")
    rule.transform(messy_cohort(60, seed=1)[0]).to_parquet(folder / "arms.parquet", version="1.0")
    (folder / "card.txt").write_text(f"{rule}\n")


if __name__ == "__main__":
    write_example(Path(sys.argv[1]))
