"""Write a cohort and its long table of codes from OMOP tables, for a study of plain tables.

    python examples/omop_cohort.py OMOP_FOLDER out/omop
    hits run conf/omop.yaml

The study is that of OHDSI's Eunomia data: gastrointestinal bleeding after celecoxib or diclofenac.
It takes every user of either drug. conf/eunomia.yaml is the stricter study, with observation
periods, a washout and censoring, and needs no script.
"""

import sys
from pathlib import Path

import pandas as pd

from hits_spark.cohorts.building import build_cohort

DRUGS = {"celecoxib": [1118084], "diclofenac": [1124300]}
BLEEDING = [192671]
EVENTS = ("condition_occurrence", "drug_era", "procedure_occurrence")
TABLES = (*EVENTS, "person", "concept", "concept_ancestor")


def build(folder: Path, output: Path) -> None:
    tables = {name: pd.read_csv(next(folder.glob(f"{name}.csv*"))) for name in TABLES}
    built = build_cohort(
        tables, arms=DRUGS, outcome=BLEEDING, washout=0, lookback=36_500, earlier_outcome=True
    )
    patients = built.patients.rename(columns={"subject_id": "person_id", "arm": "drug"})
    patients = patients.assign(bleeding=patients["event"] == 1, female=patients["sex"] == "F")
    codes = [
        (person, int(concept), records)
        for person, counts in zip(patients["person_id"], patients["codes"], strict=True)
        for concept, records in counts.items()
    ]
    written = {
        "cohort": patients[["person_id", "drug", "bleeding", "age", "female"]],
        "codes": pd.DataFrame(codes, columns=["person_id", "concept_id", "records"]),
        "names": pd.DataFrame(built.code_names.items(), columns=["concept_id", "concept_name"]),
    }
    output.mkdir(parents=True, exist_ok=True)
    for name, table in written.items():
        table.to_parquet(output / f"{name}.parquet")


if __name__ == "__main__":
    build(Path(sys.argv[1]), Path(sys.argv[2]))
