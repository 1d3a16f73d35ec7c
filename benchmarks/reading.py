"""CPU time to read a CSV file to a typed table, beside Arrow's own reader in the same run."""

import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pyarrow import csv

from benchmarks.common import keep, seconds
from hits_spark.files.options import DETECT
from hits_spark.files.read import read_arrow

ROWS, COLUMNS, REPEATS = 20_000, 100, 7


def tables() -> dict[str, tuple[pd.DataFrame, dict[str, Any]]]:
    """Each table, and how pandas is to write it."""
    rng = np.random.default_rng(0)
    doubles = pd.DataFrame(rng.standard_normal((ROWS, COLUMNS))).add_prefix("x")
    records = (40 + 30 * doubles).round(1).mask(rng.random(doubles.shape) < 0.1)
    for name in records.columns[:20]:
        records[name] = rng.choice(["North, upper", "South", "East"], ROWS)
    return {
        "doubles": (doubles, {}),
        "0 or 1": ((doubles > 2).astype(int), {}),
        "short numbers, 10% NA, and quoted text": (records, {"na_rep": "NA"}),
        "doubles with decimal commas": (doubles, {"sep": ";", "decimal": ","}),
    }


def measure(path: Path, sep: str = ",", decimal: str = ".", **_: Any) -> dict[str, float]:
    def by_arrow() -> None:
        read, parse = csv.ReadOptions(use_threads=False), csv.ParseOptions(delimiter=sep)
        csv.read_csv(path, read, parse, csv.ConvertOptions(decimal_point=decimal))

    arrow = seconds(by_arrow, REPEATS, time.process_time)
    ours = seconds(lambda: read_arrow(str(path), DETECT), REPEATS, time.process_time)
    return {"Arrow_(s)": arrow, "hits_(s)": ours, "ratio": ours / arrow}


def main() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "cohort.csv")
        for name, (table, style) in tables().items():
            table.to_csv(path, index=False, **style)
            rows.append({"cells": name, **measure(path, **style)})
    keep("reading", {"csv": rows})


if __name__ == "__main__":
    main()
