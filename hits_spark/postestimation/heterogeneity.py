"""Whether the effect varies between patients, and whether a group of columns matters."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from hits_spark.core.arrays import Array
from hits_spark.core.estimators.fit import Fit
from hits_spark.core.inference.quadratic import quadratic_form
from hits_spark.core.status import status_names
from hits_spark.errors import HITSError
from hits_spark.features.encoding import Encoding
from hits_spark.postestimation.contrasts import interval_table
from hits_spark.tables.labels import loose, quoted

# Each functional weighs the (treated, control) coefficients into its two sides.
FUNCTIONALS = {
    "effect": ((1, -1), (1, -1)),
    "treated": ((1, 0), (1, 0)),
    "control": ((0, 1), (0, 1)),
    "inner_product": ((1, 0), (0, 1)),
}


def design_columns(encoding: Encoding, names: Sequence[str]) -> Array:
    """The design's columns that come from any of the table's columns `names`, or are so named."""
    owners = [
        set(map(loose, [name, *sources]))
        for name, sources in zip(encoding.names, encoding.sources, strict=True)
    ]
    known = set().union(*owners)
    if unknown := [name for name in names if loose(name) not in known]:
        raise HITSError(f"{quoted(unknown)} is not a feature. There are {quoted(encoding.names)}.")
    if not names:
        raise HITSError("Name at least one column.")
    wanted = set(map(loose, names))
    return np.flatnonzero([bool(wanted & origins) for origins in owners])


def functional_table(
    fitted: Fit,
    pair: tuple[int, int],
    functionals: Mapping[str, tuple[Sequence[int], Sequence[int]]],
    group: Array,
    alpha: float,
) -> pd.DataFrame:
    rows = []
    for name, (left, right) in functionals.items():
        estimate, status = quadratic_form(fitted, pair, np.array(left), np.array(right), group)
        row = interval_table(estimate, alpha)
        if left == right:
            # A variance is never negative, so its test has one side.
            row[["estimate", "lower", "upper"]] = row[["estimate", "lower", "upper"]].clip(lower=0)
            row["p_value"] = estimate.p_above(0)
        row.insert(0, "functional", name)
        rows.append(row.assign(status=status_names(np.array([status]))))
    return pd.concat(rows, ignore_index=True)
