"""What a remote folder or a schema holds."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from urllib.parse import unquote, urlsplit

from pyspark.sql import DataFrame, SparkSession

from hits_spark.errors import HITSError
from hits_spark.files.columnar import unreadable
from hits_spark.files.formats import is_uri
from hits_spark.spark.csv_text import SPARK_ERRORS, without_globs
from hits_spark.spark.sources import first_line, spark_path


def files_under(spark: SparkSession, uri: str) -> list[str]:
    """Relative to the folder."""
    reader = spark.read.option("recursiveFileLookup", True).format("binaryFile")
    try:
        files = reader.load(without_globs(uri)).inputFiles()
    except SPARK_ERRORS:
        raise HITSError(f"Spark cannot list {uri}. Check the path.") from None
    root = urlsplit(uri).path.rstrip("/") + "/"
    return sorted(unquote(urlsplit(file).path).removeprefix(root) for file in files)


def existing_tables(spark: SparkSession, schema: str, names: Iterable[str]) -> list[str]:
    try:
        if spark.catalog.tableExists(schema) or not spark.catalog.databaseExists(schema):
            return []
        return [name for name in names if spark.catalog.tableExists(f"{schema}.{name}")]
    except SPARK_ERRORS as error:
        raise HITSError(f"Cannot look into {schema}: {first_line(error)}") from None


def read_shards(spark: SparkSession, paths: Sequence[str]) -> DataFrame:
    """Parquet files as one table, with the first one's columns."""
    places = [path if is_uri(path) else spark_path(Path(path)) for path in paths]
    try:
        return spark.read.parquet(*map(without_globs, places))
    except SPARK_ERRORS:
        raise unreadable(paths[0], "parquet") from None
