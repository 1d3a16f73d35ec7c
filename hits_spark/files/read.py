"""Read a table in process."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds

from hits_spark.errors import HITSError
from hits_spark.files import formats
from hits_spark.files.delimited import read_csv
from hits_spark.files.jsonl import read_jsonl
from hits_spark.files.options import DETECT, ReadOptions
from hits_spark.files.type_inference import SPACES, check_unique
from hits_spark.files.xlsx import read_xlsx

_READERS = {"csv": read_csv, "jsonl": read_jsonl, "xlsx": read_xlsx}
# Nullable, because pandas would turn integers beside a null into doubles and lose digits.
_NULLABLE = {pa.bool_(): pd.BooleanDtype()} | {
    pa.type_for_alias(f"{sign}int{bits}".lower()): pd.api.types.pandas_dtype(f"{sign}Int{bits}")
    for sign in ("", "U")
    for bits in (8, 16, 32, 64)
}


def read_frame(source: str, options: ReadOptions = DETECT) -> pd.DataFrame:
    """Read a local file, or a folder of part files."""
    table = read_arrow(source, options)
    return table.to_pandas(types_mapper=_NULLABLE.get, ignore_metadata=True)


def read_arrow(source: str, options: ReadOptions) -> pa.Table:
    if source.startswith(formats.TABLE_PREFIX) or formats.is_uri(source):
        raise HITSError(f"{source} is not a local path, so Spark must read it. Use --engine spark.")
    path = Path(source).expanduser()
    if not path.exists():
        raise HITSError(f"{source} does not exist. Check the path.")
    files = formats.part_files(path)
    format = "delta" if formats.is_delta(path) else formats.format_of(source, files, options.format)
    if format == "delta":
        raise HITSError(
            f"{source} is a Delta table, or part of one, and its files may hold deleted rows. "
            "Use --engine spark on a cluster that has Delta, or export the table to Parquet."
        )
    if format in _READERS:
        formats.check_flat(source, files)
        table = _READERS[format](source, files, options)
    else:
        table = _read_columnar(path, files, format)
    return table.rename_columns(tidy_names(source, table.column_names))


def tidy_names(source: str, names: Sequence[str]) -> list[str]:
    check_unique(source, dict(enumerate(names)))
    return [name.strip(SPACES) for name in names]


def unreadable(source: object, format: str) -> HITSError:
    return HITSError(
        f"{source} cannot be read as {format}: it is damaged, is in another format, or has parts "
        "whose columns conflict. Check the files, or pass --format."
    )


def _read_columnar(path: Path, files: Sequence[Path], format: str) -> pa.Table:
    paths = [str(file) for file in files]
    layout = {"format": format, "partitioning": "hive", "partition_base_dir": str(path)}
    if not path.is_dir():
        layout = {"format": format}
    try:
        dataset = ds.dataset(paths, **layout)
        check_unique(path, dict(enumerate(dataset.schema.names)))
        # Left alone, Arrow takes the first file's columns and drops any others.
        schemas = [dataset.schema, *(part.physical_schema for part in dataset.get_fragments())]
        schema = pa.unify_schemas(schemas, promote_options="permissive")
        return ds.dataset(paths, schema=schema, **layout).to_table()
    except (pa.ArrowException, OSError):
        raise unreadable(path, format) from None
