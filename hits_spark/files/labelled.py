"""Read the files of SAS, Stata and SPSS, with their value labels and missing codes."""

from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from hits_spark.checks.finding import finding, warn
from hits_spark.errors import HITSError
from hits_spark.files.compression import compression_of, seekable
from hits_spark.files.formats import library
from hits_spark.files.options import ReadOptions
from hits_spark.files.typed import tidy
from hits_spark.tables.labels import label_of, quoted

PROGRAMS = {"sas7bdat": "SAS", "xpt": "SAS", "dta": "Stata", "sav": "SPSS"}
_XPT_RECORD_BYTES = 80


def read_labelled(format: str, path: Path, options: ReadOptions) -> pa.Table:
    values, about = _parsed(format, path, options)
    columns, partly_labelled = [], []
    for name, cells in values.items():
        column = _column(cells, about.readstat_variable_types[name])
        labels = about.variable_value_labels.get(name, {})
        present = set(column.unique().drop_null().to_pylist()) if labels else set()
        if present and present <= set(labels):
            column = _labelled(column, {code: labels[code] for code in present})
        elif present & set(labels):
            partly_labelled.append(name)
        columns.append(column)
    if partly_labelled:
        warn(finding("partly-labelled", source=str(path), columns=quoted(partly_labelled)))
    return pa.table(columns, names=list(values))


def _parsed(format: str, path: Path, options: ReadOptions) -> tuple[dict[str, Any], Any]:
    """The library gives a null for every missing code that the file declares."""
    readstat = library("pyreadstat", "stats", f"Reading {PROGRAMS[format]} files")
    read = getattr(readstat, "read_xport" if format == "xpt" else f"read_{format}")
    damaged = HITSError(
        f"{path} cannot be read as {PROGRAMS[format]}'s .{format}: it is damaged, is in "
        "another format (--format), or has text in another encoding (--encoding)."
    )
    # A transport file does not say how many rows it has, so a cut would go unnoticed.
    if format == "xpt" and not compression_of(path) and path.stat().st_size % _XPT_RECORD_BYTES:
        raise damaged
    try:
        values, about = read(seekable(path), encoding=options.encoding, output_format="dict")
        if format == "sas7bdat" and (catalog := _catalog(path)):
            formats = readstat.read_sas7bcat(str(catalog), encoding=options.encoding)[1]
            about.variable_value_labels = {
                name: formats.value_labels.get(format_name, {})
                for name, format_name in about.variable_to_label.items()
            }
    except (readstat.ReadstatError, readstat.PyreadstatError, UnicodeError, OverflowError):
        raise damaged from None
    return values, about


def _catalog(path: Path) -> Path | None:
    """SAS keeps its value labels in a file of their own."""
    places = [path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")]
    return next((place for place in places if place.exists()), None)


def _column(cells: Any, stored_as: str) -> pa.Array:
    column = pa.array(cells, pa.string() if stored_as == "string" else None, from_pandas=True)
    if stored_as == "string":
        return tidy(column)
    if pa.types.is_null(column.type):
        return column.cast(pa.float64())
    if not pa.types.is_floating(column.type):
        return column
    try:
        return column.cast(pa.int64())  # SAS and SPSS store ids and counts as doubles
    except pa.ArrowInvalid:
        # Stata's 0.1 in single precision would otherwise be 0.10000000149.
        return column.cast(pa.float32(), safe=False) if stored_as == "float" else column


def _labelled(column: pa.Array, labels: Mapping[Any, str]) -> pa.Array:
    uses = Counter(labels.values())
    texts = [
        label if uses[label] == 1 else f"{label} ({label_of(code)})"
        for code, label in labels.items()
    ]
    return pa.array(texts).take(pc.index_in(column, pa.array(list(labels), column.type)))
