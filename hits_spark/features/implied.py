"""Columns that the fit found constant, or copies of others. A table to be scored may lack them."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from hits_spark.core.aggregates.columns import Columns
from hits_spark.core.arrays import Array, Matrix


def implied_sources(columns: Columns | None, sources: Sequence[str]) -> frozenset[str]:
    """Of the table's columns behind the design's, those that tell nothing of their own."""
    if columns is None:
        return frozenset()
    telling = (columns.scale > 0) & columns.distinct
    needed = {source for source, tells in zip(sources, telling, strict=False) if tells}
    return frozenset(sources) - needed if needed else frozenset()


def completed(design: Matrix, read: Array, columns: Columns) -> Matrix:
    """Add to the columns that were `read` the others, as they always were in the cohort."""
    origin = np.where(read, np.arange(len(read)), columns.twin[: len(read)])
    mean, scale = columns.mean[: len(read)], columns.scale[: len(read)]
    copied = ~read & (scale > 0)
    slope = read.astype(float)
    slope[copied] = (columns.twin_sign[: len(read)] * scale)[copied] / scale[origin[copied]]
    level = mean - slope * mean[origin]
    level[np.abs(level) < 1e-12 * scale] = 0  # so that a copy of a sparse column stays sparse
    taken = design[:, (np.cumsum(read) - 1)[origin]]
    if not sparse.issparse(design):
        return taken * slope + level
    ones = sparse.csr_matrix(np.ones((design.shape[0], 1)))
    return sparse.csr_matrix(taken @ sparse.diags(slope) + ones @ sparse.csr_matrix(level))
