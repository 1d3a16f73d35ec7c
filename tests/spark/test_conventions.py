"""Pipelines, SQL and streams give the numbers of `transform` in process."""

import inspect
from datetime import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from hits_spark import HITS, HITSError
from hits_spark.options.calls import ScoreOptions
from hits_spark.options.declaration import options_of
from hits_spark.options.study import STUDY
from tests.support import ROLES, Engine, assert_same_effects, fit, make_cohort

pytest.importorskip("pyspark")

from pyspark.ml import Pipeline, PipelineModel
from pyspark.ml.feature import VectorAssembler
from pyspark.sql import functions as F

import hits_spark.ml
import hits_spark.sql
from hits_spark.ml import HITSEstimator, HITSTransformer
from hits_spark.spark.session import session
from hits_spark.sql import register


@pytest.fixture(scope="module")
def cohort():
    frame = make_cohort(300, 3)
    frame["E11.9"] = frame["id"] % 3 == 0
    frame["ward"] = np.where(frame["id"] % 9 == 0, None, np.where(frame["id"] % 2, "a", "b"))
    frame["visits"] = (frame["id"] % 5).astype("Int64").mask(frame["id"] % 11 == 0)
    return frame


@pytest.fixture(scope="module")
def model(cohort):
    return fit(cohort)


@pytest.fixture
def engine(spark, tmp_path):
    return Engine(spark, tmp_path)


def test_a_pipeline_persists_before_and_after_its_fit(cohort, engine, tmp_path):
    columns, patients = ["x0", "x1", "x2"], engine.frame(cohort)
    stage = HITSEstimator(**ROLES, features=["x"], alpha=0.2)
    stages = [VectorAssembler(inputCols=columns, outputCol="x"), stage]
    Pipeline(stages=stages).save(str(tmp_path / "unfitted"))
    fitted = Pipeline.load(str(tmp_path / "unfitted")).fit(patients)
    fitted.save(str(tmp_path / "fitted"))
    loaded = PipelineModel.load(str(tmp_path / "fitted"))

    found = engine.pandas(loaded.transform(patients).drop("x"))
    expected = fit(cohort, features=columns).transform(cohort, alpha=0.2)
    assert_same_effects(found, expected)
    np.testing.assert_allclose(found["ite_lower"], expected["ite_lower"], atol=1e-3)
    last = loaded.stages[-1]
    assert last.uid == fitted.stages[-1].uid
    assert "gain_se" in last.transform(stages[0].transform(patients), {last.prefix: "gain"}).columns


def test_a_stage_refuses_bad_parameters_before_it_reads():
    with pytest.raises(HITSError, match="no parameter 'outcomes'"):
        HITSEstimator(outcomes="y")
    with pytest.raises(HITSError, match="Set `outcome`"):
        HITSEstimator(treatment="arm").fit(None)
    with pytest.raises(HITSError, match="alpha"):
        HITSEstimator(**ROLES, alpha=2).fit(None)


def test_the_stages_have_getters_setters_defaults_and_descriptions(model):
    stage = HITSEstimator(**ROLES).setAlpha(np.float32(0.5)).setMinLevelCount(9)
    assert (stage.getAlpha(), stage.getMinLevelCount(), stage.getOutcome()) == (0.5, 9, "y")
    assert type(stage.getAlpha()) is float, "or Spark could not save it"
    assert (stage.getMargin(), stage.getFamily(), stage.getHigherIsBetter()) == (
        0,
        "gaussian",
        True,
    )
    assert stage.copy({stage.margin: 2}).getMargin() == 2
    assert f"alpha: {MEANINGS['alpha']} (default: 0.05, current: 0.5)" in stage.explainParams()
    assert HITSTransformer(model).getPrefix() == "ite"
    for kind in (HITSEstimator, HITSTransformer):
        assert "alpha" in inspect.signature(kind).parameters
        assert f"margin: {MEANINGS['margin']}" in kind.__doc__
    assert dir(hits_spark.ml) == ["HITSEstimator", "HITSTransformer"]
    assert dir(hits_spark.sql) == ["register"]


def test_a_default_direction_is_not_a_stated_one(cohort, spark, tmp_path):
    HITSEstimator(**HITS(**ROLES).get_params()).save(str(tmp_path / "stage"))
    stage = HITSEstimator.load(str(tmp_path / "stage"))
    assert not stage.fit(cohort).model.estimator.direction_stated
    assert stage.setHigherIsBetter(True).fit(cohort).model.estimator.direction_stated


def test_sql_solves_once_for_a_filter_on_a_score(cohort, model, engine):
    def solves(scores):
        query = engine.spark.sql(f"SELECT * FROM ({scores}) WHERE ite > 1", patients=patients)
        return query._jdf.queryExecution().optimizedPlan().toString().count("ArrowEvalPython")

    patients = engine.frame(cohort)
    register(engine.spark, "effect", model)
    register(engine.spark, "once", model, deterministic=False)
    assert solves("SELECT id, inline(array(effect(struct(*)))) FROM {patients}") == 1
    assert solves("SELECT s.* FROM (SELECT once(struct(*)) AS s FROM {patients})") == 1
    mean = patients.selectExpr("avg(effect(struct(x0, x1, x2, `E11.9`, ward, visits)).ite)")
    assert mean.first()[0] == pytest.approx(model.transform(cohort)["ite"].mean(), abs=1e-3)


def test_sql_reads_each_type_as_transform_does(engine):
    cohort = make_cohort(120, 3)
    step = 1 if engine.spark.version >= "4.1" else 1000  # what a double can tell apart
    cohort["long"] = pd.array([None if i % 5 == 0 else 10**17 + step * (i % 2) for i in cohort.id])
    cohort["dose"] = [Decimal(f"{i % 3}.50") for i in cohort.id]
    cohort["shift"] = [datetime(2020, 1, 1, 6 * (i % 4)) for i in cohort.id]
    cohort["size"] = np.float32(0.1) * (cohort.id % 7 < 3).to_numpy()
    cohort["codes"] = cohort.id % 11 < 3
    labels = ["long", "dose", "shift", "size"]
    patients = engine.frame(cohort).withColumn("shift", F.col("shift").cast("timestamp"))
    patients = patients.withColumn("codes", F.expr("IF(codes, map('I10', 2), map('E11', 1))"))
    patients = VectorAssembler(inputCols=["x0", "x1"], outputCol="x").transform(patients)
    model = fit(patients, features=["x", "codes", *labels], categorical=labels)
    register(engine.spark, "typed", model)
    both = model.transform(patients.selectExpr("*", "typed(struct(*)) AS s"))
    scores = engine.pandas(both.selectExpr("ite", "ite_status", "s.ite AS b", "s.ite_status AS c"))
    assert list(scores["c"]) == list(scores["ite_status"])
    np.testing.assert_allclose(scores["b"], scores["ite"], atol=1e-3)


def test_sql_matches_features_by_name(cohort, model, engine):
    register(engine.spark, "effect", model)
    patients = engine.frame(cohort[cohort.columns[::-1]])
    query = "SELECT s.* FROM (SELECT effect(struct(*)) AS s FROM {patients})"
    found = engine.pandas(engine.spark.sql(query, patients=patients))
    assert_same_effects(found, model.transform(cohort))


def test_sql_and_a_saved_stage_pool(cohort, model, engine, tmp_path):
    patients, expected = engine.frame(cohort), model.transform(cohort, pooled=True)
    register(engine.spark, "pooled", model, pooled=True)
    HITSTransformer(model).setPooled(True).save(str(tmp_path / "stage"))
    stage = HITSTransformer.load(str(tmp_path / "stage"))
    for frame in (
        patients.selectExpr("inline(array(pooled(struct(*))))"),
        stage.transform(patients),
    ):
        scores = engine.pandas(frame)
        assert list(scores["ite_choice"]) == list(expected["ite_choice"])
        for column in ("ite_pooled", "ite_pooled_se", "ite_chance_better"):
            np.testing.assert_allclose(scores[column], expected[column], atol=1e-9)


def test_a_stream_is_scored_batch_by_batch(cohort, model, spark, tmp_path):
    arrivals = tmp_path / "arrivals"
    arrivals.mkdir()
    for index, rows in enumerate([cohort[:100], cohort[100:]]):
        rows.to_parquet(arrivals / f"{index}.parquet", index=False)
    reader = spark.readStream.schema(spark.read.parquet(str(arrivals)).schema)
    stream = reader.option("maxFilesPerTrigger", 1).parquet(str(arrivals))
    writer = model.transform(stream).writeStream.format("memory").queryName("scores")
    query = writer.trigger(availableNow=True).start()
    assert query.awaitTermination(120)

    found = Engine(spark, tmp_path).pandas(spark.table("scores").orderBy("id"))
    assert_same_effects(found, model.transform(cohort))
    with pytest.raises(HITSError, match="A stream can be scored"):
        fit(stream)


def test_a_given_session_is_used_and_left_running(spark):
    with session("local[1]") as used:
        assert used is spark
    assert spark.range(3).count() == 3


MEANINGS = {name: key.metadata["meaning"] for name, key in options_of(*STUDY, ScoreOptions).items()}
