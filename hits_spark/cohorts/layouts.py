"""Bring features that lie elsewhere into the table of patients, as one column."""

from itertools import pairwise
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import sparse

from hits_spark.engines import Frame, as_table, is_spark, native
from hits_spark.errors import HITSError
from hits_spark.options.docstrings import documented
from hits_spark.tables.codes import join_codes
from hits_spark.tables.local import SparseRow


@documented(
    patients="a pandas DataFrame", matrix="a row for each patient", name="of the new column"
)
def with_matrix(patients: pd.DataFrame, matrix: Any, name: str = "features") -> pd.DataFrame:
    """`patients` with a column `name` that holds the rows of a numpy or scipy sparse matrix."""
    if not isinstance(patients, pd.DataFrame):
        raise HITSError("`with_matrix` is for pandas. On Spark, use an array or vector column.")
    _require_free(patients, name)
    if np.ndim(matrix) != 2 or np.shape(matrix)[0] != len(patients):
        raise HITSError(
            f"The matrix has shape {np.shape(matrix)}, but it needs one row for each of the "
            f"{len(patients):,} patients."
        )
    rows: list[Any]
    if sparse.issparse(matrix):
        matrix = sparse.csr_matrix(matrix)
        spans = [slice(*span) for span in pairwise(matrix.indptr)]
        rows = [SparseRow(matrix.shape[1], matrix.indices[s], matrix.data[s]) for s in spans]
    else:
        rows = list(np.asarray(matrix))
    return patients.assign(**{name: pd.Series(rows, dtype=object).to_numpy()})


@documented(
    patients="a pandas or Spark DataFrame, with a row for each patient",
    long="a frame of the same kind, with a row for each (patient, code, value)",
    patient="the long table's patient column (default: named as `id`)",
    code="its code column",
    value="its value column (default: each row counts 1)",
    name="of the new column",
)
def with_codes(
    patients: Frame,
    long: Frame,
    *,
    id: str,
    patient: str | None = None,
    code: str = "code",
    value: str | None = None,
    name: str = "codes",
) -> Frame:
    """`patients` with a column `name` that maps each patient's codes to their values.

    Rows of one patient and code add up. A patient with no rows has no codes; one with no id cannot
    be scored. The ids 7, 007 and 7.0 match. It logs how many rows and patients matched, and refuses
    if none did. Spark computes the result at once, and keeps it on the executors' disks.
    """
    patients, long = native(patients), native(long)
    _require_free(patients, name)
    if is_spark(patients) != is_spark(long):
        raise HITSError("The patients and their codes must both be pandas frames, or both Spark.")
    columns = [id if patient is None else patient, code, *([] if value is None else [value])]
    schema = as_table(long).schema
    schema.select(labels=columns[:2], numbers=columns[2:])
    as_table(patients).schema.select(labels=[id])
    join: Any = join_codes
    if is_spark(patients):
        from hits_spark.spark import codes

        join = codes.join_codes
    joined, matches = join(patients, id, long, columns, name)
    if matches is not None:
        matches.report(id, columns[0])
    return cast(Frame, joined)


def _require_free(patients: Any, name: str) -> None:
    if name in as_table(patients).schema:
        raise HITSError(f"The table already has a column {name!r}. Choose another `name`.")
