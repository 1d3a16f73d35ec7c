"""MLflow's description of a model's inputs, outputs and parameters."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
from mlflow.models import ModelSignature
from mlflow.types import schema as types

from hits_spark.api.model import HITSModel
from hits_spark.tables.labels import loose, name_matches
from hits_spark.tables.schema import Dispensable


def signature_of(model: HITSModel, scores: pd.DataFrame) -> ModelSignature:
    """`scores` has the columns that the pyfunc returns."""
    forms = {name: form for form, names in model.encoding.inputs.items() for name in names}
    inputs = [
        types.ColSpec(
            _input_type(model, forms.get(name, "labels"), name),
            str(name),
            required=name in forms and not isinstance(name, Dispensable),
        )
        for name in _in_the_users_order(list(forms), model.estimator.features or ())
    ]
    outputs = [
        types.ColSpec("double" if dtype.kind == "f" else "string", name)
        for name, dtype in scores.dtypes.items()
    ]
    params = [types.ParamSpec("alpha", "double", 0.05)]
    if len(model.arms) > 1:
        params.append(types.ParamSpec("margin", "double", 0.0))
        params.append(types.ParamSpec("pooled", "boolean", False))
    return ModelSignature(
        types.Schema(inputs),
        types.Schema(outputs),
        types.ParamSchema(params),
    )


def _in_the_users_order(used: list[str], features: Sequence[str]) -> list[str]:
    """`spark_udf` matches columns by position, so even a dropped feature keeps its place."""
    spellings = {loose(name): name for name in used} | {name: name for name in used}
    ordered: list[str] = []
    for feature in features:
        if named := spellings.get(feature) or spellings.get(loose(feature)):
            ordered.append(named)
        elif {"*", "?"} & set(feature):
            ordered += [name for name in used if name_matches(feature, name)]
        else:
            ordered.append(feature)
    return list(dict.fromkeys([*ordered, *used]))


def _input_type(model: HITSModel, form: str, name: str) -> Any:
    # The model reads cells itself. MLflow's `double` refuses integers and booleans, its `long`
    # refuses missing values, and its errors print the patients.
    if hasattr(types, "AnyType"):
        return types.AnyType()
    if form != "vectors":
        return "double" if form == "numbers" else "string"
    block = next(block for block in model.encoding.blocks if block.column == name)
    container = types.Map if getattr(block, "layout", None) == "codes" else types.Array
    return container(types.DataType.double)
