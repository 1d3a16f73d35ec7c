"""Building a cohort from Parquet events on two cores of Spark, beside one group-by.

Times are wall time, so leave the machine idle.

python -m benchmarks.cohorts [MILLIONS OF EVENTS ...]
"""

import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from statistics import median

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
import pyspark
from pyspark.sql import DataFrame, SparkSession

from benchmarks.common import keep, seconds
from hits_spark.cohorts.building import build_cohort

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


def cluster(home: Path) -> SparkSession:
    """The executor has a process of its own, so that the driver's memory can be told from it."""
    home.mkdir()  # a cluster writes in its home
    for name in ("bin", "jars", "python"):
        (home / name).symlink_to(Path(pyspark.__file__).parent / name)
    os.environ.update(SPARK_HOME=str(home), SPARK_LOCAL_IP="127.0.0.1")
    settings = {"spark.executor.memory": "3g", "spark.ui.enabled": "false"}
    return SparkSession.builder.master("local-cluster[1,2,4096]").config(map=settings).getOrCreate()


def measure(spark: SparkSession, path: str) -> dict[str, float]:
    """The medians of three turns, after one in which Java compiles."""
    events = spark.read.parquet(path)

    def grouped(*totals: str) -> Callable[[], None]:
        query = f"SELECT subject_id, {', '.join(totals)} FROM {{events}} GROUP BY subject_id"
        return lambda: run(spark.sql(query, events=events))

    def build() -> None:
        run(build_cohort(events, arms={"a": "A", "b": "B"}, outcome="bleed").patients)
        spark.catalog.clearCache()

    counts = grouped("count(code)", "min(time)", "max(time)")
    gathers = grouped("collect_list(struct(time, code))")
    _, *turns = ([seconds(work) for work in (counts, gathers, build)] for _ in range(4))
    counting, gathering, building = map(median, zip(*turns, strict=True))
    python = psutil.Process()
    return {
        "build, s": building,
        "times a group-by that gathers": building / gathering,
        "times one that only counts": building / counting,
        "driver's Python, MB": python.memory_info().rss // 10**6,
        "driver's JVM, MB": python.children()[0].memory_info().rss // 10**6,
    }


def main(sizes: list[int]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        paths = [write_events(Path(folder, str(millions)), millions) for millions in sizes]
        with cluster(Path(folder, "spark")) as spark:
            rows = [
                {"million events": millions, **measure(spark, path)}
                for millions, path in zip(sizes, paths, strict=True)
            ]
    keep("cohorts", {"building": rows})


if __name__ == "__main__":
    main([int(size) for size in sys.argv[1:]] or [2, 20])
