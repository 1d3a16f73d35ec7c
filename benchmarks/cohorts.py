"""Building a cohort from Parquet events on two local cores of Spark, beside one group-by.

python -m benchmarks.cohorts [MILLIONS OF EVENTS ...]
"""

import sys
import tempfile
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import DataFrame, SparkSession

from benchmarks.common import keep, seconds
from hits_spark.cohorts import build_cohort
from hits_spark.spark.session import session

EVENTS_EACH, CODES, DAYS, EVENTS_IN_A_FILE = 100, 2000, 4 * 365, 1_000_000
NAMES = pa.array(["A", "B", "bleed", *(f"C{number:04}" for number in range(CODES))])


def write_events(folder: Path, millions: int) -> str:
    """In no order within a file. Every patient starts a drug, and a tenth have the outcome."""
    folder.mkdir()
    for part in range(millions):
        rng, patients = np.random.default_rng(part), EVENTS_IN_A_FILE // EVENTS_EACH
        shape = (patients, EVENTS_EACH)
        day, code = rng.integers(DAYS, size=shape), 3 + (CODES * rng.random(shape) ** 3).astype(int)
        day[:, 0], code[:, 0] = rng.integers(450, 1100, patients), rng.integers(2, size=patients)
        code[::10, 1] = 2
        order = rng.permutation(EVENTS_IN_A_FILE)
        columns = {
            "subject_id": part * patients + order // EVENTS_EACH,
            "time": (np.datetime64("2018-01-01") + day.ravel()[order]).astype("datetime64[us]"),
            "code": NAMES.take(code.ravel()[order]),
        }
        pq.write_table(pa.table(columns), folder / f"{part}.parquet")
    return str(folder)


def run(frame: DataFrame) -> None:
    frame.write.format("noop").mode("overwrite").save()


def cpu() -> float:
    """Seconds that this process and Spark's have used."""
    family = [psutil.Process(), *psutil.Process().children(recursive=True)]
    return sum(sum(process.cpu_times()[:2]) for process in family)


def timed(work: Callable[[], Any]) -> float:
    return seconds(work, clock=cpu)


def measure(spark: SparkSession, path: str) -> dict[str, float]:
    events = spark.read.parquet(path)

    def grouped(*totals: str) -> Callable[[], None]:
        query = f"SELECT subject_id, {', '.join(totals)} FROM {{events}} GROUP BY subject_id"
        return lambda: run(spark.sql(query, events=events))

    def build() -> None:
        run(build_cohort(events, arms={"a": "A", "b": "B"}, outcome="bleed").patients)
        spark.catalog.clearCache()

    summing = timed(grouped("count(code)", "min(time)", "max(time)"))
    gathering = timed(grouped("collect_list(struct(time, code))"))
    tracemalloc.start()
    building, peak = timed(build), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {
        "build_(CPU_s)": building,
        "CPU_over_a_group-by_that_gathers": building / gathering,
        "CPU_over_one_that_only_counts": building / summing,
        "Python's_peak_on_the_driver_(MB)": peak / 1e6,
    }


def main(sizes: list[int]) -> None:
    with tempfile.TemporaryDirectory() as folder, session("local[2]") as spark:
        paths = [write_events(Path(folder, str(millions)), millions) for millions in sizes]
        measure(spark, paths[0])  # warms the JVM
        rows = [
            {"million_events": millions, **measure(spark, path)}
            for millions, path in zip(sizes, paths, strict=True)
        ]
    keep("cohorts", {"building": rows})


if __name__ == "__main__":
    main([int(size) for size in sys.argv[1:]] or [2, 20])
