"""Where a command reads and writes its tables: on Spark, or in process."""

import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pandas as pd

from hits_spark.cli.config import Config
from hits_spark.cli.console import log
from hits_spark.errors import HITSError
from hits_spark.files.options import ReadOptions
from hits_spark.files.read import read_frame
from hits_spark.files.write import write_frame

_SIGNS_OF_SPARK = ("SPARK_REMOTE", "PYSPARK_GATEWAY_PORT", "DATABRICKS_RUNTIME_VERSION")


@dataclass(frozen=True)
class Workspace:
    spark: Any  # a SparkSession, or None to work in process

    def read(self, source: str, options: ReadOptions) -> Any:
        if source.startswith("example:"):
            example = _example(source)
            return example if self.spark is None else self.spark.createDataFrame(example)
        if self.spark is None:
            return read_frame(source, options)
        from hits_spark.spark.sources import read_spark

        return read_spark(self.spark, source, options)

    def write(self, frame: Any, target: str, *, format: str, overwrite: bool) -> None:
        if self.spark is None:
            write_frame(frame, target, format=format, overwrite=overwrite)
            return
        from py4j.protocol import Py4JJavaError

        from hits_spark.spark.sinks import write_spark

        try:
            write_spark(frame, target, format=format, overwrite=overwrite)
        except Py4JJavaError as error:
            # Only the file system's own errors: that of a failed task may quote a cell.
            cause = str(error.java_exception).partition("\n")[0]
            if not cause.startswith(("org.apache.hadoop.", "java.io.", "java.nio.")):
                raise
            raise HITSError(f"Spark cannot write {target}: {cause}.") from None


@contextmanager
def open_workspace(config: Config) -> Iterator[Workspace]:
    if config.engine == "local":
        yield Workspace(None)
    elif obstacle := _spark_obstacle(config.master):
        if config.engine == "spark" or config.master:
            raise HITSError(f"Spark cannot run: {obstacle}. Install it, or use --engine local.")
        log.warning("Spark cannot run: %s. Running in process instead.", obstacle)
        yield Workspace(None)
    else:
        from hits_spark.spark.session import session

        log.info("Starting Spark")
        with session(config.master) as spark:
            yield Workspace(spark)


def _spark_obstacle(master: str | None) -> str | None:
    if find_spec("pyspark") is None:
        return "pyspark is not installed"
    remote = (master or "").startswith("sc://")
    started = any(name in os.environ for name in _SIGNS_OF_SPARK) or _has_session()
    home = os.environ.get("JAVA_HOME")
    java = shutil.which("java", path=str(Path(home, "bin")) if home else None)
    return None if remote or started or java else "Java was not found"


def _has_session() -> bool:
    sql = sys.modules.get("pyspark.sql")
    return sql is not None and sql.SparkSession.getActiveSession() is not None


def _example(source: str) -> pd.DataFrame:
    if source != "example:nhefs":
        raise HITSError(f"There is no {source}. The one example is example:nhefs.")
    if find_spec("causaldata") is None:
        raise HITSError("example:nhefs needs the causaldata package: pip install causaldata")
    from causaldata import nhefs

    # Its categories are numeric codes.
    frame = nhefs.load_pandas().data.astype(object).astype(float)
    return frame.astype({"seqn": int})
