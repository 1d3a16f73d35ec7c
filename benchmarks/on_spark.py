"""Fitting and scoring Parquet on two local cores. Times are wall time, so leave the machine idle.

python -m benchmarks.on_spark [speed] [growth] [width]
"""

import os
import sys
import tempfile
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import psutil
import pyarrow as pa
from pyspark.ml.feature import VectorAssembler
from pyspark.ml.regression import LinearRegression
from pyspark.sql import DataFrame, SparkSession
from threadpoolctl import threadpool_limits

from benchmarks.common import ROLES, cohort, keep, seconds
from hits_spark import HITS, HITSModel
from hits_spark.diagnostics.drift import summarise_scores
from hits_spark.files.read import read_frame
from hits_spark.files.write import write_frame
from hits_spark.report import write_report
from hits_spark.spark.session import session
from hits_spark.spark.sinks import write_spark

Tables = dict[str, list[dict[str, Any]]]


def parquet(folder: Path, rows: int, columns: int, files: int) -> str:
    path = folder / f"{rows}x{columns}"
    path.mkdir()
    for part in range(files):
        cohort(rows // files, columns, part).to_parquet(
            path / f"{part}.parquet", use_dictionary=False
        )
    return str(path)


def score(model: HITSModel, frame: DataFrame, folder: Path) -> None:
    write_spark(model.transform(frame), str(folder / "scores"), overwrite=True)


def mllib(frame: DataFrame, penalty: float) -> None:
    vectors = VectorAssembler(inputCols=frame.columns[2:], outputCol="features").transform(frame)
    for arm in (0, 1):
        LinearRegression(labelCol="y", regParam=penalty, elasticNetParam=1).fit(
            vectors.where(f"arm = {arm}")
        )


def speed(spark: SparkSession, folder: Path) -> Tables:
    rows, small = 500_000, parquet(folder, 20_000, 500, 2)
    frame, warm_up = spark.read.parquet(parquet(folder, rows, 500, 32)), spark.read.parquet(small)
    score(HITS(**ROLES).fit(warm_up), warm_up, folder)
    mllib(warm_up, 0.01)

    scan = seconds(lambda: frame.write.format("noop").mode("overwrite").save())
    quick, model = HITS(**ROLES, variance="model").fit(frame), HITS(**ROLES).fit(frame)
    peer = seconds(lambda: mllib(frame, model.fitted.arms[0].penalty))
    fits = {
        "Reading the table, and nothing else": scan,
        'hits-spark, variance="model"': quick.summary.seconds,
        'hits-spark, variance="robust"': model.summary.seconds,
        "MLlib's Lasso for each arm": peer,
    }

    def in_process() -> None:
        write_frame(model.transform(read_frame(small)), str(folder / "local"), overwrite=True)

    def on_one_core(work: Callable[[], Any]) -> float:
        with threadpool_limits(1):
            return 20_000 / seconds(work, 3)

    # Java compiles for the first minute. After that the engines take turns, as the machine drifts.
    pa.set_cpu_count(1)
    patients = read_frame(small)
    score(model, frame, folder)
    turns = [
        (
            on_one_core(in_process),
            on_one_core(lambda: model.transform(patients)),
            seconds(lambda: score(model, frame, folder)),
        )
        for _ in range(3)
    ]
    files, memory, scoring = map(median, zip(*turns, strict=True))
    rates = {
        "In process, one core, Parquet to Parquet": files,
        "In process, one core, in memory": memory,
    }
    written = spark.read.parquet(str(folder / "scores"))
    run = model.summary.seconds + scoring + seconds(lambda: summarise_scores(model, written))
    report = seconds(
        lambda: write_report(model, folder / "report.html", cohort=frame, scores=written)
    )
    few = model.transform(frame).select("arm", "ite", "ite_se", "ite_status")
    on_spark = {
        "Spark, two cores, writing every column": rows / scoring,
        "Spark, two cores, writing the scores alone": rows
        / seconds(lambda: write_spark(few, str(folder / "few"))),
    }
    return {
        "fit": [
            {"work": name, "seconds": round(s, 1), "MLlib / this": round(peer / s, 2)}
            for name, s in fits.items()
        ],
        "score": [{"work": name, "patients a second": round(rate)} for name, rate in rates.items()]
        + [
            {
                "work": name,
                "patients a second": round(rate),
                "of twice Parquet to Parquet": f"{rate / 2 / files:.0%}",
                "of twice in memory": f"{rate / 2 / memory:.0%}",
            }
            for name, rate in on_spark.items()
        ],
        "sizing": [
            {"cores": cores}
            | {
                f"{name}, minutes": round(time * 1e8 / rows * 2 / cores / 60)
                for name, time in (("fit", model.summary.seconds), ("scoring", scoring))
            }
            for cores in (16, 64, 256)
        ],
        "report": [
            {"run, s": round(run, 1), "report, s": round(report, 1), "added": f"{report / run:.0%}"}
        ],
    }


@contextmanager
def peak_memory() -> Iterator[dict[str, int]]:
    """The largest resident size, in MB, of this process and of any one Python worker."""
    peaks, done, driver = {"driver, MB": 0, "worker, MB": 0}, threading.Event(), psutil.Process()

    def watch() -> None:
        while not done.wait(0.05):
            for process in [driver, *driver.children(recursive=True)]:
                try:
                    if "python" in process.name():
                        key = "driver, MB" if process == driver else "worker, MB"
                        peaks[key] = max(peaks[key], process.memory_info().rss // 10**6)
                except psutil.NoSuchProcess:
                    continue

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peaks
    finally:
        done.set()
        watcher.join()


def fit_and_score(spark: SparkSession, path: str, folder: Path) -> dict[str, Any]:
    frame = spark.read.parquet(path)
    with peak_memory() as peaks:
        model = HITS(**ROLES).fit(frame)
        scoring = seconds(partial(score, model, frame, folder))
    shape = {"rows": model.summary.rows, "columns": len(model.encoding.names)}
    return (
        shape | {"fit, s": round(model.summary.seconds, 1), "score, s": round(scoring, 1)} | peaks
    )


def growth(spark: SparkSession, folder: Path) -> Tables:
    paths = [parquet(folder, rows, 50, files) for rows, files in ((200_000, 2), (2_000_000, 20))]
    fit_and_score(spark, paths[0], folder)
    return {"growth": [fit_and_score(spark, path, folder) for path in paths]}


def width(spark: SparkSession, folder: Path) -> Tables:
    """Memory alone, so this part may share the machine."""
    table, wide = [], parquet(folder, 12_000, 2000, 1)
    for batch, path in (
        (10_000, wide),
        (1_000_000, wide),
        (10_000, parquet(folder, 2000, 5000, 2)),
    ):
        spark.conf.set("spark.sql.execution.arrow.maxRecordsPerBatch", batch)
        found = fit_and_score(spark, path, folder)
        table.append(
            {"rows an Arrow batch": batch} | {k: v for k, v in found.items() if ", s" not in k}
        )
        keep("spark_width", {"width": table})
    return {"width": table}


PARTS: dict[str, Callable[[SparkSession, Path], Tables]] = {
    "speed": speed,
    "growth": growth,
    "width": width,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    os.environ["PYTHONWARNINGS"] = "ignore"
    for part in sys.argv[1:] or PARTS:
        with session("local[2]") as spark, tempfile.TemporaryDirectory() as scratch:
            keep(f"spark_{part}", PARTS[part](spark, Path(scratch)))
