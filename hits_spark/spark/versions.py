"""The current version of a Delta or Iceberg table, so that every pass can read that one."""

import warnings

from pyspark.sql import DataFrame, SparkSession

from hits_spark.errors import HITSWarning
from hits_spark.spark.csv_text import SPARK_ERRORS

VERSIONED = ("delta", "iceberg")


def provider_of(spark: SparkSession, name: str) -> str | None:
    """The table's format, or None for a view."""
    facts = spark.sql(f"DESCRIBE TABLE EXTENDED {name}").collect()
    # The last, since the list starts with the columns, and one may be called Provider.
    return {label: value.lower() for label, value, _ in facts if value}.get("Provider")


def at_one_version(
    frame: DataFrame, name: str, provider: str | None = None
) -> tuple[DataFrame, int | None]:
    """`frame` is the table `name`. Any other kind of table, and a view, comes back as it is."""
    spark = frame.sparkSession
    try:
        version = _current_version(spark, name, provider or provider_of(spark, name))
        if version is None:
            return frame, None
        return spark.sql(f"SELECT * FROM {name} VERSION AS OF {version}"), version
    except SPARK_ERRORS as error:  # as for a table with a row filter
        refusal = f"Spark cannot hold {name} at one version ({type(error).__name__})."
        warnings.warn(f"{refusal} Do not change it during this job.", HITSWarning, stacklevel=2)
        return frame, None


def _current_version(spark: SparkSession, name: str, provider: str | None) -> int | None:
    if provider not in VERSIONED:
        return None
    if provider == "delta":
        latest = spark.sql(f"DESCRIBE HISTORY {name} LIMIT 1").select("version")
    else:
        latest = spark.sql(f"SELECT snapshot_id FROM {name}.refs WHERE name = 'main'")
    return next((row[0] for row in latest.collect()), None)
