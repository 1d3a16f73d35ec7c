"""Control of false discoveries over a scored table, without collecting it."""

from functools import partial

import numpy as np

from hits_spark.core.aggregates.cohort import Totals
from hits_spark.core.arrays import Array
from hits_spark.core.inference.multiplicity import histogram, largest_rejected
from hits_spark.core.status import SUPPORTED
from hits_spark.engines import Frame, as_table, like
from hits_spark.errors import HITSError, require_choice, require_number
from hits_spark.options.docstrings import documented
from hits_spark.tables.batch import Batch
from hits_spark.tables.schema import OneColumn


@documented(
    {"ite_discovery": "true where the treated arm is found to be better"},
    rate="fdr or fwer",
    level="the most that the error rate may be",
)
def discoveries(
    scores: Frame, *, rate: str = "fdr", level: float = 0.05, prefix: str = "ite"
) -> Frame:
    """`scores` with `ite_discovery`: true where the treated arm is found to be better.

    Over the whole table, the false discovery rate ("fdr") or the chance of any false discovery
    ("fwer") is at most `level`. Unsupported and invalid rows are not tested. This reads the table
    once now and once when the result is used. If the model's direction is unknown, the test is
    for a higher outcome, and not for a better one.
    """
    require_choice("rate", rate, ("fdr", "fwer"))
    require_number("level", level, 1e-12, 1)
    table = as_table(scores)
    selection = table.schema.select(numbers=[f"{prefix}_p_value"], labels=[f"{prefix}_status"])
    table.schema.require_free([f"{prefix}_discovery"])

    def count(batch: Batch) -> Totals:
        p_values = _tested(batch, prefix)
        proper = (p_values >= 0) & (p_values <= 1)
        return {
            "counts": histogram(p_values[proper]),
            "odd": int((~proper & ~np.isnan(p_values)).sum()),
        }

    totals = table.total(selection, count) or {"counts": histogram(np.empty(0)), "odd": 0}
    if totals["odd"]:
        raise HITSError(f"{totals['odd']:,} values of '{prefix}_p_value' are not between 0 and 1.")
    is_discovery = partial(_at_most, largest_rejected(totals["counts"], rate, level), prefix)
    column = OneColumn(f"{prefix}_discovery", "boolean", is_discovery)
    return like(scores, table.with_columns(selection, column))


def _tested(batch: Batch, prefix: str) -> Array:
    tested = batch.labels(f"{prefix}_status").map(lambda status: status in SUPPORTED, bool)
    return np.where(tested, batch.numbers([f"{prefix}_p_value"])[:, 0], np.nan)


def _at_most(threshold: float, prefix: str, batch: Batch) -> Array:
    return _tested(batch, prefix) <= threshold
