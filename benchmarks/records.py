"""What records break: the default beside its cure, and how often the checks cry wolf.

python -m benchmarks.records
"""

import warnings

import numpy as np
import pandas as pd

from benchmarks.common import keep
from hits_spark import HITS, HITSWarning
from hits_spark.core.inference.assumptions import reliability_findings
from hits_spark.simulation.pitfalls import PITFALLS
from hits_spark.simulation.records import HELD_OUT_DESIGNS, TUNING_DESIGNS, RecordDesign

DESIGNS = {design.name: design for design in (*TUNING_DESIGNS, *HELD_OUT_DESIGNS)}
REPLICATIONS = 200
FEWER = {"wrong-unit": 20}
FLAGGED = ["narrow-n200", "narrow-one-to-ten", "everything-n500", "wide-n200"]
LEFTOVERS = {"heteroskedastic": 40, "many-small-n1000": 15}


def replication(seed: int) -> list[dict[str, object]]:
    return [
        {"design": name} | record
        for number, (name, design) in enumerate(PITFALLS.items())
        if seed < FEWER.get(name, REPLICATIONS)
        for record in design(np.random.default_rng([number, seed]))
    ]


def pitfalls() -> pd.DataFrame:
    records = [record for seed in range(REPLICATIONS) for record in replication(seed)]
    groups = pd.DataFrame(records).groupby(["design", "target"], sort=False)
    return groups.mean().round(3).assign(replications=groups.size()).reset_index()


def newly_flagged(design: RecordDesign, seed: int) -> dict[str, float]:
    """The share of patients whom only the support makes `unsupported`."""
    rng = np.random.default_rng(seed)
    rows = design.draw(rng).rows
    cohort = pd.DataFrame(rows.design).add_prefix("x").assign(arm=rows.arm, y=rows.outcome)
    support = HITS(treatment="arm", outcome="y").fit(cohort).fitted.support
    tables = {"in_the_cohort": rows.design, "of_new_patients": design.source.sample(rng, 2000)}
    return {k: (support.lacks(0, x) | support.lacks(1, x)).mean() for k, x in tables.items()}


def warns_of_leftovers(design: RecordDesign, seed: int) -> bool:
    fitted = design.draw(np.random.default_rng([1, seed])).fit()
    return any(
        "too small" in strain for arm in (0, 1) for strain in reliability_findings(fitted, arm)
    )


def measure() -> dict[str, list[dict[str, object]]]:
    table = pitfalls().rename(columns={"target": "fit"})
    averages = ["design", "fit", "replications", "bias", "length", "coverage", "warned"]
    statuses = table.dropna(subset="unsupported").rename(columns={"fit": "patients"})
    flagged = []
    for design in (DESIGNS[name] for name in FLAGGED):
        shares = pd.DataFrame([newly_flagged(design, seed) for seed in range(5)])
        traits = {
            "design": design.name,
            "columns": design.columns,
            "confounding": design.confounding,
        }
        flagged.append(traits | shares.mean().round(4).to_dict())
    leftovers = [
        {
            "design": name,
            "replications": count,
            "warned": np.mean([warns_of_leftovers(DESIGNS[name], seed) for seed in range(count)]),
        }
        for name, count in LEFTOVERS.items()
    ]
    covered = table.dropna(subset="coverage")[averages].astype(object)
    return {
        "cures": covered.where(covered.notna(), None).to_dict("records"),
        "statuses": statuses[["design", "patients", "unsupported"]].to_dict("records"),
        "flagged": flagged,
        "leftovers": leftovers,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", HITSWarning)
    keep("records", measure())
