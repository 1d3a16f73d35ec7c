"""Fitting and scoring Parquet on two local cores. Times are wall time, so leave the machine idle.

python -m benchmarks.on_spark [records] [dense] [width]
"""

import os
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any

from pyspark.ml.classification import LogisticRegression
from pyspark.ml.feature import CountVectorizer, VectorAssembler
from pyspark.ml.functions import vector_to_array
from pyspark.sql import DataFrame, SparkSession
from threadpoolctl import threadpool_limits

from benchmarks.common import RECORD_ROLES, ROLES, cohort, keep, peak_memory, seconds, write_records
from hits_spark import HITS, HITSModel
from hits_spark.spark.session import session
from hits_spark.spark.sinks import write_spark

Table = list[dict[str, Any]]


def parquet(folder: Path, rows: int, columns: int, files: int) -> str:
    path = folder / f"{rows}x{columns}"
    path.mkdir()
    for part in range(files):
        cohort(rows // files, columns, part).to_parquet(
            path / f"{part}.parquet", use_dictionary=False
        )
    return str(path)


def score(model: HITSModel, frame: DataFrame, folder: Path, *carried: str) -> None:
    scores = model.transform(frame)
    added = scores.columns[len(frame.columns) :]
    write_spark(scores.select(*carried, *added), str(folder / "scores"), overwrite=True)


def mllib(frame: DataFrame, penalty: float, folder: Path) -> None:
    """A logistic Lasso in each arm, and both risks for every patient. It all stays in the JVM."""
    repeated = "flatten(transform(map_entries(codes), e -> array_repeat(e.key, int(e.value))))"
    tokens = frame.selectExpr("*", f"{repeated} as tokens").repartition(2)
    counts = CountVectorizer(inputCol="tokens", outputCol="counts").fit(tokens).transform(tokens)
    assembler = VectorAssembler(
        inputCols=["age", "bmi", "female", "smoker", "counts"], outputCol="x"
    )
    vectors = risks = assembler.transform(counts).select("id", "arm", "y", "x").cache()
    for arm in (0, 1):
        lasso = LogisticRegression(
            featuresCol="x", labelCol="y", regParam=penalty, elasticNetParam=1
        )
        risks = lasso.fit(vectors.where(f"arm = {arm}")).transform(risks)
        risks = risks.withColumn(f"risk{arm}", vector_to_array("probability")[1])
        risks = risks.drop("rawPrediction", "probability", "prediction")
    write_spark(risks.select("id", "risk0", "risk1"), str(folder / "risks"), overwrite=True)
    vectors.unpersist()


def records(spark: SparkSession, folder: Path) -> Table:
    """The engines take turns. In the first, Java compiles and the Python workers start."""
    frame = spark.read.parquet(write_records(folder / "records", 200_000))

    def turn(name: str) -> dict[str, Any]:
        model = HITS(**RECORD_ROLES).fit(frame)
        fit, scoring = model.summary.seconds, seconds(lambda: score(model, frame, folder, "id"))
        peer = seconds(lambda: mllib(frame, model.fitted.arms[0].penalty, folder))
        times = {"fit, s": fit, "scoring, s": scoring, "MLlib, s": peer}
        return {"turn": name} | times | {"times MLlib": (fit + scoring) / peer}

    return [turn("first"), turn("second")]


def do_nothing(frame: DataFrame) -> None:
    """Hand Python every patient's numbers, as scoring does, and get nothing back."""
    numbers = ", ".join(name for name in frame.columns if name.startswith("x"))
    handed = frame.selectExpr(f"array({numbers}) AS numbers")
    handed.mapInArrow(lambda rows: (batch[:0] for batch in rows), handed.schema).collect()


def dense(spark: SparkSession, folder: Path) -> Table:
    rows, patients = 200_000, cohort(20_000, 500)
    frame = spark.read.parquet(parquet(folder, rows, 500, 8))
    model = HITS(**ROLES).fit(frame)
    score(model, frame.sample(0.2), folder)

    def in_memory() -> float:
        with threadpool_limits(1):
            return len(patients) / seconds(lambda: model.transform(patients))

    def on_spark(work: Callable[..., Any], *arguments: Any) -> float:
        return rows / seconds(lambda: work(*arguments))

    turns = [
        (in_memory(), on_spark(score, model, frame, folder), on_spark(do_nothing, frame))
        for _ in range(5)
    ]
    one_core, alone, idle = map(median, zip(*turns, strict=True))
    whole = on_spark(score, model, frame, folder, *frame.columns)
    rates = {
        "In process, one core, in memory": one_core,
        "Spark, writing the scores alone": alone,
        "Spark, writing every column": whole,
        "Spark, handing the columns to Python and no more": idle,
        "Spark, fitting": on_spark(HITS(**ROLES).fit, frame),
    }
    shares = ["", *(f"{rate / 2 / one_core:.0%}" for rate in (alone, whole)), "", ""]
    return [
        {"work": name, "patients a second": round(rate), "of twice in memory": share}
        for (name, rate), share in zip(rates.items(), shares, strict=True)
    ]


def width(spark: SparkSession, folder: Path) -> Table:
    """Memory alone, so this part may share the machine."""
    table, wide = [], parquet(folder, 12_000, 2000, 1)
    for batch, path in (
        (10_000, wide),
        (1_000_000, wide),
        (10_000, parquet(folder, 2000, 5000, 2)),
    ):
        spark.conf.set("spark.sql.execution.arrow.maxRecordsPerBatch", batch)
        frame = spark.read.parquet(path)
        with peak_memory(os.getpid()) as peaks:
            model = HITS(**ROLES).fit(frame)
            score(model, frame, folder, *frame.columns)
        shape = {"rows": model.summary.rows, "columns": len(model.encoding.names)}
        table.append({"rows an Arrow batch": batch} | shape | peaks)
    return table


PARTS: dict[str, Callable[[SparkSession, Path], Table]] = {
    "records": records,
    "dense": dense,
    "width": width,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    os.environ["PYTHONWARNINGS"] = "ignore"
    for part in sys.argv[1:] or PARTS:
        with session("local[2]") as spark, tempfile.TemporaryDirectory() as scratch:
            keep(f"spark_{part}", {part: PARTS[part](spark, Path(scratch))})
