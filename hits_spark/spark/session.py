"""The command's Spark session: the one that exists, or else a local one."""

import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from pyspark.errors import PySparkRuntimeError
from pyspark.sql import SparkSession

# A ceiling, taken only as needed. Writing 5,000 columns on two cores ran out of 4 GB.
_LOCAL_HEAP = "10g"


@contextmanager
def session(master: str | None) -> Iterator[SparkSession]:
    """Only a session that is started here is stopped here."""
    given = _given()
    spark = given or _builder(master).getOrCreate()
    try:
        yield spark
    finally:
        if given is None:
            spark.stop()


@contextmanager
def with_shipped_config(arguments: Sequence[str]) -> Iterator[list[str]]:
    """`arguments`, with a YAML file that came by `spark-submit --files` under its real path.

    Only in cluster mode does Spark put such a file in the driver's working directory.
    """
    absent = [a for a in arguments if a.endswith((".yaml", ".yml")) and not Path(a).exists()]
    if not (absent and _is_submitted()):
        yield list(arguments)
        return
    from pyspark import SparkFiles  # a client-only pyspark has none

    with session(None):
        shipped = {name: path for name in absent if Path(path := SparkFiles.get(name)).exists()}
        yield [shipped.get(argument, argument) for argument in arguments]


def _given() -> SparkSession | None:
    try:
        return SparkSession.active()
    except PySparkRuntimeError:
        # The platform owns its session even if this process has not yet asked for it.
        on_databricks = "DATABRICKS_RUNTIME_VERSION" in os.environ
        return SparkSession.builder.getOrCreate() if on_databricks else None


def _is_submitted() -> bool:
    return "PYSPARK_GATEWAY_PORT" in os.environ


def _builder(master: str | None) -> SparkSession.Builder:
    builder = SparkSession.builder.appName("hits")
    if master is None and (_is_submitted() or "SPARK_REMOTE" in os.environ):
        return builder
    master = master or "local[*]"
    if master.startswith("sc://"):
        return builder.remote(master)
    if master.startswith("local") and not _is_submitted():
        os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
        os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
        builder = builder.config("spark.ui.enabled", "false").config(
            "spark.driver.memory", _LOCAL_HEAP
        )
    return builder.master(master)
