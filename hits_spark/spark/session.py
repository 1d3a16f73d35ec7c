"""The command's Spark session: the one that exists, or else a local one."""

import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from pathlib import Path

from pyspark.errors import PySparkRuntimeError
from pyspark.sql import SparkSession

from hits_spark.files.claims import LocalClaimStore, claimed
from hits_spark.spark import SHOW_ERRORS
from hits_spark.spark.claims import has_jvm

# A ceiling, taken only as needed. Writing 5,000 columns on two cores ran out of 4 GB.
_LOCAL_HEAP = "10g"
STARTED_BY_THE_JOB = "spark.hits.startedByTheJob"
_QUOTING_IN_JAVA = ("api.python", "executor", "scheduler", "sql", "util")
_QUOTING_IN_PYTHON = ("DataFrameQueryContextLogger", "SQLQueryContextLogger")


@contextmanager
def session(master: str | None, *, tables: bool = False) -> Iterator[SparkSession]:
    """Only a session that is started here is stopped here.

    With `tables`, a Spark that is started here has a catalog that outlives it: Hive's.
    """
    with ExitStack() as undo:
        if not (spark := _given()):
            is_remote = master.startswith("sc://") if master else "SPARK_REMOTE" in os.environ
            builder = _remote_builder(master) if is_remote else _classic_builder(master)
            if tables and not (is_remote or _is_submitted() or _is_configured()):
                # Hive's catalog is then a database here, which one process can open at a time.
                metastore = Path("metastore_db").absolute()
                undo.enter_context(
                    claimed(LocalClaimStore(metastore), f"the catalog in {metastore}")
                )
                builder = builder.enableHiveSupport()
            spark = builder.getOrCreate()
            undo.callback(spark.stop)
        if not os.getenv(SHOW_ERRORS):
            _silence_failures(spark, undo)
        yield spark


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


def _is_configured() -> bool:
    """Whether the user has told Spark which catalog to use, or may have."""
    folder = os.getenv("SPARK_CONF_DIR") or Path(os.getenv("SPARK_HOME", "."), "conf")
    has_file = any(Path(folder, n).exists() for n in ("spark-defaults.conf", "hive-site.xml"))
    return has_file or "spark.sql.catalog" in os.getenv("PYSPARK_SUBMIT_ARGS", "")


def _remote_builder(url: str | None) -> SparkSession.Builder:
    builder = SparkSession.builder.appName("hits")
    return builder.remote(url) if url else builder


def _classic_builder(master: str | None) -> SparkSession.Builder:
    builder = SparkSession.builder.config(STARTED_BY_THE_JOB, "true")
    if _is_submitted():  # which has its own name, master and memory
        return builder.master(master) if master else builder
    master = master or "local[*]"
    if master.startswith("local"):
        os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
        os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
        builder = builder.config("spark.ui.enabled", "false").config(
            "spark.driver.memory", _LOCAL_HEAP
        )
    return builder.appName("hits").master(master)


def _silence_failures(spark: SparkSession, undo: ExitStack) -> None:
    """Spark logs the message of a failure as well as raising it, and the message quotes a cell."""
    if find_spec("pyspark.logger"):
        from pyspark.logger import PySparkLogger

        for logger in map(PySparkLogger.getLogger, _QUOTING_IN_PYTHON):
            undo.callback(setattr, logger, "disabled", logger.disabled)
            logger.disabled = True
    if has_jvm(spark) and spark.sparkContext.getConf().contains(STARTED_BY_THE_JOB):
        log4j = spark._jvm.org.apache.logging.log4j  # type: ignore[union-attr]
        for part in _QUOTING_IN_JAVA:
            log4j.core.config.Configurator.setLevel(f"org.apache.spark.{part}", log4j.Level.OFF)
