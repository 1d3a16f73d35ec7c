"""A warning for whoever is about to share a model."""

import warnings

import numpy as np

from hits_spark.api.checks import disclosure_warning
from hits_spark.api.model import HITSModel
from hits_spark.diagnostics.rarity import rare_columns
from hits_spark.display.disclosure import SMALLEST_SHOWN
from hits_spark.errors import HITSWarning
from hits_spark.tables.labels import quoted


def warn_of_few_carriers(model: HITSModel) -> None:
    """Warn if a column has so few carriers that the model reveals them."""
    names = model.summary.revealing
    if names is None:  # the fit did not count them, so go by the moments
        rare = np.flatnonzero(rare_columns(model, SMALLEST_SHOWN))
        names = sorted({name for column in rare for name in model.encoding.sources[column]})
    if names:
        warnings.warn(disclosure_warning(quoted(names)), HITSWarning, stacklevel=3)
