"""Gather a long table of (patient, code, value) into one map a patient, in process."""

from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import sparse

from hits_spark.core.arrays import Array
from hits_spark.tables.labels import is_missing
from hits_spark.tables.local import LocalTable
from hits_spark.tables.matching import Matches, id_key, require_exact


def join_codes(
    patients: pd.DataFrame, id: str, long: pd.DataFrame, columns: list[str], name: str
) -> tuple[pd.DataFrame, Matches]:
    """`columns` are the long table's patient, code and, if it has one, value."""
    rows = LocalTable(long)
    (ids, id_of_patient), (owners, owner_of_row) = _ids(patients, id), _ids(long, columns[0])
    keys, owner_keys = (np.array([*map(id_key, texts)], object) for texts in (ids, owners))
    if len(set(keys)) < len(ids):
        keys, owner_keys = ids, owners
    id_of_owner = np.where(owners == "", -1, pd.Index(keys, dtype=object).get_indexer(owner_keys))
    id_of_row = id_of_owner[owner_of_row]
    matched = id_of_row >= 0

    labels = rows.labels(columns[1])
    merged, codes = pd.factorize(np.array(labels.distinct, object), sort=True)
    where = id_of_row[matched], merged[labels.codes[matched]]
    values = _amounts(rows, columns[2:], len(long))[matched]
    sums = sparse.csr_matrix((values, where), (len(ids), len(codes)))
    names, amounts = codes[sums.indices].tolist(), sums.data.tolist()
    maps = [
        dict(zip(names[start:end], amounts[start:end], strict=True)) if text else None
        for text, (start, end) in zip(ids, pairwise(sums.indptr.tolist()), strict=True)
    ]
    matches = Matches(
        patients=len(patients),
        rows=len(long),
        matched_patients=int((np.diff(sums.indptr) > 0)[id_of_patient].sum()),
        matched_rows=int(matched.sum()),
        ambiguous=int((np.bincount(id_of_owner[id_of_owner >= 0]) > 1).sum()),
    )
    gathered = pd.Series(maps, dtype=object).to_numpy()[id_of_patient]
    return patients.assign(**{name: gathered}), matches


def _ids(frame: pd.DataFrame, name: str) -> tuple[Array, Array]:
    """The different ids, a missing one as blank, and each row's position among them."""
    table = LocalTable(frame)
    column = frame.iloc[:, table.schema.position(name)]
    if column.dtype.kind == "f" and column.notna().any():
        require_exact(name, float(column.abs().max()), single=column.dtype.itemsize <= 4)
    labels = table.labels(name)
    texts = np.array(["" if is_missing(text) else text for text in labels.distinct], object)
    merged, distinct = pd.factorize(texts)
    return distinct, merged[labels.codes]


def _amounts(rows: LocalTable, value: list[str], count: int) -> Array:
    if not (value and count):
        return np.ones(count)
    batches = rows.batches(rows.schema.select(numbers=value))
    return np.concatenate([batch.numbers(value)[:, 0] for batch in batches])
