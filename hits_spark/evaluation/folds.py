"""Cross-fitting in sequence: each fold is predicted by a model of the folds before it.

If every fold trained the models of all the others, the folds' errors would be correlated and the
tests would reject too often. In sequence they form a martingale, and simply add up.
"""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

from hits_spark.api.model import HITS, HITSModel
from hits_spark.core.arrays import Array
from hits_spark.engines import as_table, is_spark
from hits_spark.errors import HITSError, HITSWarning
from hits_spark.features.reader import Draws
from hits_spark.tables.batch import Batch
from hits_spark.tables.schema import OneColumn

_FOLD = "hits_fold"


def cross_fit(estimator: HITS, cohort: Any, folds: int) -> Iterator[tuple[HITSModel, Any, Any]]:
    """Each model, with the patients that it was fitted on, and those to test it on."""
    unit = estimator.cluster or estimator.id
    if unit is None:
        raise HITSError("Cross-fitting splits the patients by `id` or `cluster`. Name one of them.")
    table = as_table(cohort)
    mark = OneColumn(_FOLD, "double", partial(_fold, unit, folds))
    marked = table.with_columns(table.schema.select(labels=[unit]), mark)
    for fold in range(1, folds):
        training = _between(marked, 0, fold - 1)
        try:
            with warnings.catch_warnings():
                # Those of the last and largest fit are passed on by `evaluate`.
                warnings.simplefilter("ignore", HITSWarning)
                model = estimator.fit(training)
        except HITSError as error:
            raise HITSError(f"On {fold} of {folds} folds (try fewer `folds`): {error}") from None
        yield model, training, _between(marked, fold, fold)


def _fold(unit: str, folds: int, batch: Batch) -> Array:
    return Draws(batch.labels(unit).hashes()).part(folds).astype(float)


def _between(marked: Any, first: int, last: int) -> Any:
    chosen = marked[marked[_FOLD].between(first, last)]
    return chosen.drop(_FOLD) if is_spark(marked) else chosen.drop(columns=_FOLD)
