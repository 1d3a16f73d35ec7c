"""Gather a long table of (patient, code, value) into one map a patient, in process."""

from collections import defaultdict

import numpy as np
import pandas as pd

from hits_spark.tables.local import LocalTable


def join_codes(
    patients: pd.DataFrame, id: str, long: pd.DataFrame, columns: list[str], name: str
) -> pd.DataFrame:
    """`columns` are the long table's patient, code and, if it has one, value."""
    maps: dict[str, dict[str, float]] = defaultdict(dict)
    rows = LocalTable(long)
    for batch in rows.batches(rows.schema.select(labels=columns[:2], numbers=columns[2:])):
        owners, codes = (batch.labels(column).map(str, object) for column in columns[:2])
        amounts = batch.numbers(columns[2:])[:, 0] if columns[2:] else np.ones(len(batch))
        for owner, code, amount in zip(owners, codes, amounts.tolist(), strict=True):
            maps[owner][code] = maps[owner].get(code, 0.0) + amount

    table = LocalTable(patients)
    batches_of_ids = table.batches(table.schema.select(labels=[id]))
    ids = [label for batch in batches_of_ids for label in batch.labels(id).map(str, object)]
    gathered = pd.Series([maps[label] if label else None for label in ids], dtype=object)
    return patients.assign(**{name: gathered.to_numpy()})
