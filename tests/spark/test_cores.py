"""Work is shared between the cores, and none of it is done twice."""

import numpy as np
import pandas as pd
import pytest

from hits_spark import with_codes
from hits_spark.engines import as_table
from hits_spark.tables.passes import Passes
from tests.support import assert_same_effects, fit, make_cohort


def tally(path):
    """A column function that notes in a file how many rows it was given."""
    from pyspark.sql.functions import pandas_udf

    @pandas_udf("double")
    def noted(values: pd.Series) -> pd.Series:
        with path.open("a") as notes:
            notes.write(f"{len(values)}\n")
        return values

    return noted


def rows_noted(path):
    return int(np.loadtxt(path).sum())


@pytest.mark.parametrize("files", [1, 3])
def test_few_row_groups_are_shared_evenly_and_keep_their_order(spark, tmp_path, files):
    cohort = make_cohort(9000)
    for part in range(files):
        cohort.iloc[part::files].to_parquet(tmp_path / f"{part}.parquet")
    setting = "spark.sql.files.minPartitionNum"
    spark.conf.set(setting, 3)
    try:
        frame, model = spark.read.parquet(str(tmp_path)), fit(cohort)
        scores = model.transform(frame).selectExpr("*", "spark_partition_id() as task").toPandas()
        plain = frame.toPandas()
    finally:
        spark.conf.unset(setting)
    # One core takes the first task, and the other all the rest.
    assert list(scores["task"].value_counts()) == (
        [4500, 4500] if files == 1 else [4500, 3000, 1500]
    )
    assert list(scores["id"]) == list(plain["id"])
    assert_same_effects(scores, model.transform(plain))


def test_a_filter_on_a_score_solves_once(spark, capsys):
    cohort = make_cohort()
    scores = fit(cohort).transform(spark.createDataFrame(cohort))
    scores.where("ite_status = 'ok' and ite > 1").explain()
    assert capsys.readouterr().out.count("ArrowEvalPython") == 1


def test_a_sample_that_cannot_be_kept_does_not_follow_the_order_of_the_rows(spark, monkeypatch):
    from hits_spark.spark import storing

    def sampled(frame):
        with storing.stored_sample(frame, 0.1, 0, "the.id") as sample:
            return {row[0] for row in sample.collect()}

    monkeypatch.setattr(storing, "stored", lambda frame: False)  # as on serverless compute
    rising, falling = (spark.range(*ends).toDF("the.id") for ends in ((4000,), (3999, -1, -1)))
    assert sampled(rising) == sampled(falling)
    assert 340 < len(sampled(rising)) < 460


def test_the_codes_are_gathered_once(spark, tmp_path):
    cohort, notes = make_cohort(200), tmp_path / "notes"
    long = spark.range(600).selectExpr("id % 200 as id", "id % 7 as code", "double(id % 3) as n")
    long = long.withColumn("n", tally(notes)("n"))
    frame = with_codes(spark.createDataFrame(cohort), long, id="id", value="n")
    assert fit(frame).transform(frame).where("ite_status = 'ok'").count() == 200
    assert rows_noted(notes) == 600


def test_kept_batches_are_read_once_and_then_released(spark, tmp_path):
    notes, registry = tmp_path / "notes", spark.sparkContext._jsc.sc()
    frame = spark.range(3000).selectExpr("double(id) as id").select(tally(notes)("id").alias("x"))
    passes, before = Passes(as_table(frame)), len(registry.getRDDStorageInfo())

    def prepare(batch):
        return batch.numbers(["x"])

    with passes.keeping():
        sums = [
            passes.run_prepared("", [{"numbers": ["x"]}], prepare, lambda x: {"sum": x.sum()})
            for _ in range(3)
        ]
        assert len(registry.getRDDStorageInfo()) == before + 1
    assert sums == [{"sum": 2999 * 1500}] * 3
    assert rows_noted(notes) == 3000
    assert len(registry.getRDDStorageInfo()) == before
