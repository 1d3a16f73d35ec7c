"""This checkout against the last release, which it takes from git: one thread, CPU time.

python -m benchmarks.against_release [--diabetes diabetic_data.csv]

It compares them on the diabetes cohort if that is given, and else on simulated records.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml
from scipy import sparse

from benchmarks.common import RECORD_ROLES, code_counts, keep, records
from hits_spark import HITS

ROOT, RELEASE = Path(__file__).parents[1], "effb019"
Row = dict[str, Any]


def side(code: Path, folder: Path, name: str) -> tuple[float, pd.DataFrame]:
    command = [sys.executable, ROOT / "benchmarks" / "release_side.py", folder, name]
    environment = os.environ | {"PYTHONPATH": str(code)}
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True)
    return float(done.stdout), pd.read_pickle(folder / f"{name}.pickle")


def compare(name: str, release: Path, folder: Path, study: Row) -> None:
    (folder / "study.json").write_text(json.dumps(study))
    (old, before), (new, after) = side(release, folder, "release"), side(ROOT, folder, "now")
    speed = {"patients": len(after), "release, s": old, "now, s": new, "times quicker": old / new}
    gaps = [
        {"model": model}
        | {
            figure: ((after[key, end] - before[key, end]) / before[key, "ite_se"]).abs().max()
            for figure, end in (("effect", "ite"), ("standard error", "ite_se"))
        }
        | {"statuses changed": int((after[key, "ite_status"] != before[key, "ite_status"]).sum())}
        for key, model in (("saved", "saved by the release"), ("new", "fitted again"))
    ]
    keep(f"release_{name}", {"speed": [speed], "agreement": gaps})


def diabetes(folder: Path, path: Path) -> Row:
    study = yaml.safe_load((ROOT / "conf" / "diabetes.yaml").read_text())
    codes = {f"diag_{place}": str for place in (1, 2, 3)}
    frame = pd.read_csv(path, keep_default_na=False, dtype=codes)
    frame.to_parquet(folder / "cohort.parquet")
    estimator = {key: value for key, value in study.items() if key in HITS.__dataclass_fields__}
    return estimator | {"scored": len(frame)}


def health_records(folder: Path) -> Row:
    """With the codes as a matrix, since the release takes minutes to read so many maps."""
    table = records(200_000)
    table.drop_columns("codes").to_pandas().to_parquet(folder / "cohort.parquet")
    sparse.save_npz(folder / "codes.npz", code_counts(200_000, 2000, np.random.default_rng(0)))
    return RECORD_ROLES | {"scored": 5000}


def run(name: str, prepare: Callable[[Path], Row]) -> None:
    with tempfile.TemporaryDirectory() as release, tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "hits_spark"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", release], input=archive, check=True)
        compare(name, Path(release), Path(folder), prepare(Path(folder)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--diabetes", type=Path, help="Diabetes 130-US hospitals, as CSV")
    if path := parser.parse_args().diabetes:
        run("diabetes", partial(diabetes, path=path))
    else:
        run("records", health_records)
