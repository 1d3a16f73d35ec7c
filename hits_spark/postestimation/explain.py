"""Why one patient's effect is what it is."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from hits_spark.core.arrays import Array, dense
from hits_spark.core.estimators.fit import Fit
from hits_spark.core.estimators.pooled.posterior import Posterior
from hits_spark.errors import HITSError
from hits_spark.features.encoding import Category, Encoding
from hits_spark.tables.labels import quoted
from hits_spark.tables.local import LocalTable


def explain(
    patient: Any,
    fitted: Fit,
    pair: tuple[int, int],
    encoding: Encoding,
    top: int,
    posterior: Posterior | None = None,
) -> pd.DataFrame:
    """Of the pooled effect if there is a `posterior`, and otherwise of the debiased one."""
    loading, typical = _loading(patient, encoding), fitted.columns.mean[None]
    if posterior is None:
        causes = [[cause.arms[index].predictor for cause in fitted.causes] for index in pair]
        effect, rest = fitted.compare(pair, loading)[0].value[0], "(bias correction)"
    else:
        causes = [[cause.mean_predictor(index) for cause in posterior.causes] for index in pair]
        effect, rest = posterior.effect(loading, pair)[0].value[0], "(uncertainty in the risks)"
    start, shares, surface = 0.0, np.zeros(loading.shape[1]), fitted.surface
    for sign, index, predictors in zip((1, -1), pair, causes, strict=True):
        etas = np.array([predictor(typical) for predictor in predictors])
        start += sign * surface.mean(index, etas)[0]
        for cause, predictor in enumerate(predictors):
            before, etas = etas, etas.copy()
            etas[cause] = predictor(loading)
            # The chord's slope shares out a change in risk in proportion to that in log odds.
            rise, chord = (etas - before)[cause, 0], surface.slopes(index, before)[cause, 0]
            if abs(rise) > 1e-9:
                chord = (surface.mean(index, etas) - surface.mean(index, before))[0] / rise
            shares += sign * chord * predictor.slopes * (loading - typical)[0]

    names = [
        block.column if isinstance(block, Category) else name
        for block in encoding.blocks
        for name in block.names
    ]
    by_feature = pd.Series(shares, [*names, *encoding.names[len(names) :]]).groupby(level=0).sum()
    largest = by_feature[by_feature != 0].sort_values(key=abs, ascending=False).head(top)
    rows = [
        ("(average patient)", start),
        *largest.items(),
        ("(other features)", by_feature.drop(largest.index).sum()),
    ]
    if posterior is None or not fitted.family.is_linear:
        rows.append((rest, effect - start - shares.sum()))
    return pd.DataFrame(rows, columns=["feature", "contribution"])


def _loading(patient: Any, encoding: Encoding) -> Array:
    patient = patient.asDict() if hasattr(patient, "asDict") else patient
    if isinstance(patient, Mapping | pd.Series):
        patient = pd.DataFrame([dict(patient)])
    if not isinstance(patient, pd.DataFrame) or len(patient) != 1:
        raise HITSError(
            "Give one patient: a dict, a Series, a Spark Row or a one-row pandas frame."
        )
    table = LocalTable(patient)
    encoded = encoding.encode(next(table.batches(table.schema.select(**encoding.inputs))))
    if encoded.invalid[0]:
        columns = [column for problem, column in encoded.problems if problem == "unreadable"]
        raise HITSError(f"This patient cannot be scored: {quoted(columns)} is unreadable.")
    return dense(encoded.design)
