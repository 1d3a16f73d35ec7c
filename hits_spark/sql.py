"""A model as a function in Spark SQL."""

from collections.abc import Iterator
from typing import Any

import pandas as pd
from pyspark.sql import SparkSession
from pyspark.sql.functions import pandas_udf

from hits_spark.api.model import HITSModel
from hits_spark.errors import HITSError
from hits_spark.postestimation.score_options import ScoreOptions
from hits_spark.spark.ship import ship
from hits_spark.spark.worker import task_threads
from hits_spark.tables.local import LocalTable


def register(spark: SparkSession, name: str, model: HITSModel, **options: Any) -> None:
    """Make `model` the function `name` in the session `spark`, from features to scores.

    >>> register(spark, "effect", model, alpha=0.1)
    >>> spark.sql("SELECT id, s.* FROM (SELECT id, effect(struct(*)) AS s FROM patients)")

    Features are matched by name. `options` are those of `HITSModel.transform`.
    """
    scorer = model.scorer(ScoreOptions(**options))
    shipped, outputs = ship(spark, scorer), list(scorer.outputs)

    def score(batches: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        ready = shipped.value
        with task_threads():
            for patients in batches:
                if not isinstance(patients, pd.DataFrame):
                    raise HITSError(f"Give the features as one struct: {name}(struct(*)).")
                table = LocalTable(patients.drop(columns=outputs, errors="ignore"))
                selection = table.schema.select(**ready.encoding.inputs)
                yield table.with_columns(selection, ready)[outputs]

    fields = (f"`{column.replace('`', '``')}` {kind}" for column, kind in scorer.outputs.items())
    spark.udf.register(name, pandas_udf(score, ", ".join(fields)))  # type: ignore[call-overload]
