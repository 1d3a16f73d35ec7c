"""Write a Spark frame, evaluating it once and leaving earlier output whole until the end."""

import os
import re
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TypeVar

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, DataFrameWriter, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import ArrayType, DataType, MapType, StringType, StructType, UserDefinedType

from hits_spark.checks.finding import finding, warn
from hits_spark.errors import HITSError
from hits_spark.files import formats
from hits_spark.files.atomic import already_exists, behind_the_log, staged_folder, without_seeking
from hits_spark.files.claims import Claim, claimed
from hits_spark.files.delivery import (
    Delivery,
    levels_of,
    partition_folder,
    require_same_columns,
    require_same_levels,
)
from hits_spark.files.formats import without_globs
from hits_spark.files.write import FORMULA, defuse, row_limit, write_xlsx
from hits_spark.spark.claims import HadoopFolder, claim_store_for, has_jvm
from hits_spark.spark.session import STARTED_BY_THE_JOB
from hits_spark.spark.sources import (
    SPARK_ERRORS,
    VERSIONED,
    described,
    first_line,
    in_delta,
    listed,
    no_delta,
    spark_path,
)
from hits_spark.spark.storing import stored
from hits_spark.tables.quoting import column_sql, identifier, literal

Result = TypeVar("Result")

_OVERWRITE_MODE = "spark.sql.sources.partitionOverwriteMode"
_CURRENT, _USER = "SELECT current_catalog(), current_database()", "SELECT current_user()"
_PART = r"(?:`[^`]+`|\w+)"
_NAME = re.compile(rf"(?:(?P<namespace>{_PART}(?:\.{_PART})*)\.)?(?P<table>{_PART})")
# A quarter of Parquet's default. The writer holds a whole row group, and a wide one slows it.
_ROW_GROUP_BYTES = 32 * 2**20


def write_spark(
    frame: DataFrame,
    target: str,
    *,
    format: str = "parquet",
    overwrite: bool = False,
    partition_by: Sequence[str] = (),
) -> None:
    """Write to a local folder, a URI or `table:NAME`."""
    format = formats.named_format(format)
    delivery = Delivery(format=format, overwrite=overwrite, partition_by=partition_by)
    if target.startswith(formats.TABLE_PREFIX) or formats.is_uri(target):
        publish(frame, target, delivery, lambda rows: None)
    elif format == "delta":
        publish(frame, spark_path(Path(target)), delivery, lambda rows: None)
    else:
        _write_local(frame, target, delivery)


def publish(
    frame: DataFrame,
    target: str,
    delivery: Delivery,
    inspect: Callable[[DataFrame], Result],
    *,
    may_refuse: bool = False,
) -> Result:
    """Write to a URI or a table, and return what `inspect` makes of the rows that were written.

    With `may_refuse`, it sees them before anyone else can, and can stop them by raising.
    """
    if delivery.format == "xlsx":
        raise HITSError(f"xlsx is written by the driver. Name a local folder in place of {target}.")
    try:
        if target.startswith(formats.TABLE_PREFIX):
            name = target.removeprefix(formats.TABLE_PREFIX)
            return _write_table(frame, name, delivery, inspect, may_refuse)
        spark, target = frame.sparkSession, target.rstrip("/")
        if delivery.format == "delta":
            _require_fit(frame, target, delivery)
            return _at_once(frame, partial(_write_delta, target, delivery), inspect, may_refuse)
        with _held(spark, target, target) as claim:
            _require_fit(frame, target, delivery)
            if has_jvm(spark):
                return _write_by_renaming(frame, target, delivery, inspect, claim)
            # The rows are computed first, since Spark's own overwrite begins by deleting.
            return _at_once(frame, partial(_write_in_place, target, delivery, claim), inspect, True)
    except AnalysisException as error:
        if any(f"{kind}_ALREADY_EXISTS" in first_line(error) for kind in ("VIEW", "PATH")):
            raise already_exists(target) from None
        raise HITSError(
            f"Cannot write {target} as {delivery.format}: {first_line(error)}"
        ) from None


def _write_local(frame: DataFrame, target: str, delivery: Delivery) -> None:
    with staged_folder(Path(target), overwrite=delivery.overwrite) as staged:
        if delivery.format == "xlsx":
            rows = frame.take(row_limit(len(frame.columns)) + 1)
            with without_seeking(staged / "part-00000.xlsx") as scratch:
                write_xlsx(frame.columns, rows, scratch)
            return
        writer(frame, delivery.format, delivery.partition_by).save(
            spark_path(staged), mode="append"
        )
        if not (formats.part_files(staged) or (delivery.partition_by and frame.isEmpty())):
            raise HITSError(
                f"Spark's executors do not share {target} with this machine. Write to a shared "
                "folder, a URI or a table."
            )


def _at_once(
    frame: DataFrame,
    write: Callable[[DataFrame], DataFrame],
    inspect: Callable[[DataFrame], Result],
    look_first: bool,
) -> Result:
    """With no stage: rows that are looked at first wait on the executors, if they can."""
    with ExitStack() as ending:
        if look_first:
            if stored(frame):
                ending.callback(frame.unpersist)
                frame.count()
            inspect(frame)
        return inspect(write(frame))


def _write_delta(path: str, delivery: Delivery, frame: DataFrame) -> DataFrame:
    """Delta commits atomically by itself, and swapping its folder would lose its history."""
    delta = writer(frame, "delta", delivery.levels)
    if delivery.batch:
        delta = delta.mode("overwrite").option("replaceWhere", in_batch(delivery))
    elif delivery.overwrite:
        delta = delta.mode("overwrite").option("overwriteSchema", True)
    try:
        delta.save(path)
    except SPARK_ERRORS as error:
        if "DATA_SOURCE_NOT_FOUND" in str(error):
            raise no_delta(path) from None
        raise
    return read_back(frame, path, "delta").where(in_batch(delivery))


@contextmanager
def _held(spark: SparkSession, folder: str, target: str) -> Iterator[Claim]:
    with claimed(store := claim_store_for(spark, folder), target) as claim:
        if isinstance(store, HadoopFolder):
            store.restore()
        yield claim


def _write_by_renaming(
    frame: DataFrame,
    target: str,
    delivery: Delivery,
    inspect: Callable[[DataFrame], Result],
    claim: Claim,
) -> Result:
    """As `staged_folder`, on a Hadoop file system."""
    folder = HadoopFolder(frame.sparkSession, target)
    system, rows = folder.system, _without_batch(frame, delivery)
    batch = partition_folder(*delivery.batch) if delivery.batch else ""
    path = folder.inside(batch) if batch else folder.path
    stages, previous = folder.beside("staging"), folder.beside(f"previous{batch}")
    if not (batch or delivery.overwrite) and system.exists(path) and len(system.listStatus(path)):
        raise already_exists(target)
    system.delete(stages, True)
    staged = HadoopFolder(frame.sparkSession, f"{stages}/{uuid.uuid4().hex}").path
    try:
        writer(rows, delivery.format, delivery.partition_by).save(str(staged))
        result = inspect(read_back(rows, str(staged), delivery.format))
        claim.confirm()
        if system.exists(path):
            folder.move(path, previous)
        folder.move(staged, path)
    finally:
        # After a takeover, the other stages are not this job's to remove.
        if is_ours := claim.job in folder.posted():
            folder.restore()
        system.delete(stages if is_ours else staged, True)
    return result


def _write_in_place(target: str, delivery: Delivery, claim: Claim, frame: DataFrame) -> DataFrame:
    """Spark Connect cannot rename a folder, so this is Spark's own overwrite."""
    rows = _without_batch(frame, delivery)
    path = f"{target}/{partition_folder(*delivery.batch)}" if delivery.batch else target
    files = writer(rows, delivery.format, delivery.partition_by)
    mode = "overwrite" if delivery.overwrite or delivery.batch else "error"
    claim.confirm()
    files.option("partitionOverwriteMode", "static").save(path, mode=mode)
    claim.confirm()
    return read_back(rows, path, delivery.format)


def _without_batch(frame: DataFrame, delivery: Delivery) -> DataFrame:
    """The folder's name holds the label."""
    return frame.drop(delivery.batch[0]) if delivery.batch else frame


def _require_fit(frame: DataFrame, target: str, delivery: Delivery) -> None:
    """Look at what is under a URI. It keeps its format, and a batch must be like the others."""
    spark, files, format = frame.sparkSession, [], None
    if in_delta(spark, target):
        if delivery.format != "delta":
            raise behind_the_log(target)
        return
    with suppress(AnalysisException):  # there is nothing yet
        files = listed(spark, without_globs(target))
    if not files:
        return
    if not (delivery.overwrite or delivery.batch):
        raise already_exists(target)
    if in_delta(spark, files[0].rpartition("/")[0]):
        raise behind_the_log(target)
    with suppress(HITSError):  # they are of several formats, or of none that is known
        format = formats.format_of(target, files, None)
    if format != delivery.format:
        raise HITSError(f"{target} holds files that are not {delivery.format}. Use their format.")
    if delivery.batch:
        inside = files[0].rpartition(f"/{target.rpartition('/')[2]}/")[2]
        require_same_levels(target, levels_of(f"/{inside}"), delivery.levels)
        earlier = spark.read.format(delivery.format).load(without_globs(target))
        require_same_columns(
            target, _types_of(earlier, but=delivery.levels), _types_of(frame, but=delivery.levels)
        )


def _write_table(
    frame: DataFrame,
    name: str,
    delivery: Delivery,
    inspect: Callable[[DataFrame], Result],
    may_refuse: bool,
) -> Result:
    """Delta and Iceberg commit all at once, and settle between writers by themselves.

    A plain table of files does neither, so its writer holds a claim, and stages the rows first.
    """
    spark = frame.sparkSession
    if not _NAME.fullmatch(name):
        raise HITSError(f"{name!r} is not a table's name. Write it as catalog.schema.table.")
    folder = _folder_if_plain(spark, name, delivery.format)
    if folder is None:
        commit = partial(_commit, name, delivery, *_require_room(frame, name, delivery))
        return _at_once(frame, commit, inspect, may_refuse)
    with _held(spark, folder, f"the table {name}") as claim:
        facts, levels = _require_room(frame, name, delivery)
        # A table that is nothing but one folder of files can have that exchanged.
        is_bare = not (levels or facts.keys() & {"Num Buckets", "Storage Properties", "Statistics"})
        if (
            has_jvm(spark)
            and is_bare
            and (format := facts.get("Provider", "")) in ("parquet", "orc")
        ):
            files = replace(delivery, format=format)
            result = _write_by_renaming(frame, folder, files, inspect, claim)
            _add_columns(frame, name)
            spark.catalog.refreshTable(name)
            return result
        with _staged(frame, name, delivery) as stage:
            result = inspect(spark.table(stage))
            claim.confirm()
            if facts:
                _add_columns(frame, name)
                _replace_rows(spark, stage, name, delivery)
            else:
                _commit(name, delivery, facts, levels, spark.table(stage))
            claim.confirm()
    return result


def in_batch(delivery: Delivery) -> str:
    """SQL that is true of the rows that `delivery` brings."""
    if delivery.batch is None:
        return "true"
    column, label = delivery.batch
    return f"{identifier(column)} = {literal(label)}"


def _folder_if_plain(spark: SparkSession, name: str, format: str) -> str | None:
    """Where a plain table of this name would lie. None for a table that commits by itself."""
    if "DATABRICKS_RUNTIME_VERSION" in os.environ:
        return None
    namespace, table = _NAME.fullmatch(name).groups()  # type: ignore[union-attr]
    namespace = namespace or ".".join(map(identifier, spark.sql(_CURRENT).collect()[0]))
    facts = dict(map(tuple, spark.sql(f"DESCRIBE NAMESPACE {namespace}").collect()))
    if facts.get("Catalog Name") != "spark_catalog":
        return None
    if spark.conf.get("spark.sql.catalogImplementation", "in-memory") == "in-memory":
        _tell_of_memory(spark, name)
    if spark.catalog.tableExists(name):
        facts = described(spark, name)[0]
        return None if facts.get("Provider") in VERSIONED else facts.get("Location")
    default = spark.conf.get("spark.sql.sources.default") if format == "parquet" else format
    return None if default in VERSIONED else f"{facts['Location']}/{table.strip('`').lower()}"


def _tell_of_memory(spark: SparkSession, name: str) -> None:
    if spark.conf.get("spark.sql.catalog.spark_catalog", None) not in (None, "builtin"):
        return
    forgotten = finding("catalog-in-memory", table=name)
    if spark.conf.get(STARTED_BY_THE_JOB, None):
        raise HITSError(forgotten)
    warn(forgotten)


def _require_room(
    frame: DataFrame, name: str, delivery: Delivery
) -> tuple[dict[str, str], list[str]]:
    """What the catalog says of the table, if there is one, once it is clear that the rows fit."""
    spark = frame.sparkSession
    if not spark.catalog.tableExists(name):
        return {}, []
    facts, levels = described(spark, name)
    if not facts or "VIEW" in facts.get("Type", ""):
        raise HITSError(f"{name} is a view, so it is not replaced. Name a table.")
    if not (delivery.overwrite or delivery.batch):
        raise already_exists(f"table:{name}")
    provider, is_plain = facts["Provider"], facts["Provider"] not in VERSIONED
    if delivery.format not in ("parquet", provider.replace("json", "jsonl")):
        raise HITSError(f"{name} keeps its format, {provider}. Leave out `output_format`.")
    earlier, new = _types_of(spark.table(name)), _types_of(frame, provider=provider)
    if delivery.batch or is_plain:  # which can gain columns, and no more, short of being dropped
        require_same_columns(name, earlier if delivery.batch else new | earlier, new)
    if is_plain and delivery.levels:
        require_same_levels(name, levels, delivery.levels)
    if is_plain and "Location" in facts and in_delta(spark, facts["Location"]):
        raise behind_the_log(facts["Location"])
    return facts, levels


@contextmanager
def _staged(frame: DataFrame, name: str, delivery: Delivery) -> Iterator[str]:
    """The name of a table beside `name` that holds the rows."""
    spark = frame.sparkSession
    stage = re.sub(r"`?$", rf"_hits_stage_{uuid.uuid4().hex[:8]}\g<0>", name, count=1)
    try:
        _table_writer(frame, delivery.format).saveAsTable(stage)
        yield stage
    finally:
        spark.sql(f"DROP TABLE IF EXISTS {stage} PURGE")


def _commit(
    name: str, delivery: Delivery, facts: Mapping[str, str], levels: list[str], rows: DataFrame
) -> DataFrame:
    """Create a table, or change one that has a log. Returns the rows as the table has them."""
    spark, provider = rows.sparkSession, facts.get("Provider", "")
    is_reshaped = provider in VERSIONED and not delivery.batch and (
        _types_of(spark.table(name)) != _types_of(rows, provider=provider)
        or delivery.levels not in ([], levels)
    )  # fmt: skip
    if facts and not is_reshaped:
        rows.writeTo(name).overwrite(F.expr(in_batch(delivery)))
    elif provider == "iceberg" and facts.get("Owner") not in (None, spark.sql(_USER).head(1)[0][0]):
        raise HITSError(f"New columns would take {name} from its owner, {facts['Owner']}.")
    else:
        # Unless it is told the format, Spark drops the table and makes one of its own.
        whole = rows.write.format(provider) if facts else _table_writer(rows, delivery.format)
        if delivery.overwrite and not delivery.batch:
            whole = whole.mode("overwrite").option("overwriteSchema", True)
        kept = levels if set(levels) <= set(rows.columns) else []
        whole.saveAsTable(name, partitionBy=delivery.levels or kept or None)
    return spark.table(name).where(in_batch(delivery))


def _add_columns(rows: DataFrame, name: str) -> None:
    earlier = rows.sparkSession.table(name).columns
    if added := [f"{identifier(c)} {kind}" for c, kind in rows.dtypes if c not in earlier]:
        rows.sparkSession.sql(f"ALTER TABLE {name} ADD COLUMNS ({', '.join(added)})")


def _replace_rows(spark: SparkSession, stage: str, name: str, delivery: Delivery) -> None:
    fixed = (delivery.batch or ())[:1]
    columns = ", ".join(column_sql(c) for c in spark.table(name).columns if c not in fixed)
    levels = ", ".join([in_batch(delivery), *map(identifier, delivery.partition_by)])
    part = f"PARTITION ({levels})" if fixed else ""
    usual = spark.conf.get(_OVERWRITE_MODE)
    spark.conf.set(_OVERWRITE_MODE, "static")  # or the batch's emptied partitions would stay
    try:
        spark.sql(f"INSERT OVERWRITE {name} {part} SELECT {columns} FROM {stage}")
    finally:
        spark.conf.set(_OVERWRITE_MODE, usual or "static")


def _table_writer(frame: DataFrame, format: str) -> DataFrameWriter:
    # The catalog's own default stands in for parquet: on Databricks it must be Delta.
    return frame.write if format == "parquet" else writer(frame, format)


def writer(frame: DataFrame, format: str, partition_by: Sequence[str] = ()) -> DataFrameWriter:
    if format == "csv":
        return _csv_writer(frame)
    if format == "jsonl":
        return frame.write.format("json").option("ignoreNullFields", False)
    typed = frame.write.format(format).partitionBy(*partition_by)
    if format != "parquet":
        return typed
    # Spark tries a dictionary for each measurement and then drops it, at four times the cost.
    floats = (f.name for f in frame.schema if f.dataType.typeName() in ("double", "float"))
    plain = {f"parquet.enable.dictionary#{name}": False for name in floats}
    return typed.options(**plain).option("parquet.block.size", _ROW_GROUP_BYTES)


def read_back(frame: DataFrame, path: str, format: str) -> DataFrame:
    """What was written of `frame`. Without its schema, Spark would guess the partitions' types."""
    reader = frame.sparkSession.read.format(format)
    if format == "delta":
        return reader.load(path)
    return reader.schema(frame.schema).load(without_globs(path))


def _types_of(frame: DataFrame, but: Sequence[str] = (), provider: str = "") -> dict[str, str]:
    small = "int" if provider == "iceberg" else r"\g<0>"  # which has no small integers
    return {n: re.sub(r"\b(tiny|small)int\b", small, t) for n, t in frame.dtypes if n not in but}


def _csv_writer(frame: DataFrame) -> DataFrameWriter:
    values = (_csv_value(column_sql(f.name), f.dataType) for f in frame.schema)
    safe = frame.selectExpr(*values).toDF(*map(defuse, frame.columns))
    return safe.write.format("csv").options(
        header=True, escape='"', ignoreLeadingWhiteSpace=False, ignoreTrailingWhiteSpace=False
    )


def _csv_value(name: str, type: DataType) -> str:
    if isinstance(type, StringType):
        return f"IF({name} RLIKE {literal(FORMULA)}, concat(chr(39), {name}), {name})"
    if isinstance(type, ArrayType | MapType | StructType):
        return f"to_json({name})"
    return f"CAST({name} AS STRING)" if isinstance(type, UserDefinedType) else name
