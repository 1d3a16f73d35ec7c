"""A model as a function in Spark SQL."""

from typing import Any

import pandas as pd
from pyspark.sql import SparkSession

from hits_spark.api.model import HITSModel
from hits_spark.options.calls import ScoreOptions
from hits_spark.spark.ship import ship
from hits_spark.spark.udf import struct_udf
from hits_spark.tables.local import LocalTable

__all__ = ["register"]


def __dir__() -> list[str]:
    return __all__


def register(
    spark: SparkSession, name: str, model: HITSModel, *, deterministic: bool = True, **options: Any
) -> None:
    """Make `model` the function `name` in the session `spark`, from features to scores.

    >>> register(spark, "effect", model, alpha=0.1)
    >>> spark.sql("SELECT id, inline(array(effect(struct(*)))) FROM patients")

    Features are matched by name. `options` are those of `HITSModel.transform`.

    To filter on a score, Spark calls a function twice, unless it is inside `inline` as above or
    `deterministic` is false. But then Spark refuses it inside an aggregate or a join's condition.
    """
    scorer = model.scorer(ScoreOptions(**options))
    shipped, outputs = ship(spark, scorer), list(scorer.outputs)

    def score(patients: pd.DataFrame) -> pd.DataFrame:
        ready, table = shipped.value, LocalTable(patients.drop(columns=outputs, errors="ignore"))
        return table.with_columns(table.schema.select(**ready.encoding.inputs), ready)[outputs]

    function = struct_udf(spark, name, score, scorer.outputs)
    spark.udf.register(name, function if deterministic else function.asNondeterministic())
