"""Real Iceberg tables. A wheel has the jar for Spark 3.5 only, so `.ci/legacy` runs this."""

import json
from pathlib import Path

import pytest

from hits_spark import HITS, HITSModel
from hits_spark.cli import main
from tests.mlflow.support import last_run, store_uri
from tests.platform.contest import assert_one_whole_output
from tests.platform.launch import QUIET, write_study
from tests.support import fit, make_cohort

pytestmark = pytest.mark.platform


@pytest.fixture(scope="module")
def lake(tmp_path_factory):
    from pyspark.sql import SparkSession

    jars = pytest.importorskip("snowpark_connect_deps_iceberg", reason="needs Iceberg's jar")
    (jar,) = Path(jars.__file__).parent.glob("jars/iceberg-spark-runtime-3.5_2.12-*.jar")
    settings = QUIET | {
        "spark.driver.extraClassPath": str(jar),
        "spark.sql.catalog.lake": "org.apache.iceberg.spark.SparkCatalog",
        "spark.sql.catalog.lake.type": "hadoop",
        "spark.sql.catalog.lake.warehouse": str(tmp_path_factory.mktemp("lake")),
    }
    with SparkSession.builder.master("local[2]").config(map=settings).getOrCreate() as spark:
        spark.createDataFrame(make_cohort()).writeTo("lake.ra.cohort").create()
        yield spark


@pytest.fixture
def hits(tmp_path):
    common = [str(write_study(tmp_path)), f"--tracking-uri={store_uri()}", "--experiment=lake"]
    return lambda command, *flags: main([command, *common, "--data=table:lake.ra.cohort", *flags])


def test_every_pass_reads_one_snapshot_which_is_logged(lake, hits, tmp_path, monkeypatch):
    def fit_during_a_load(*arguments, **named):
        lake.createDataFrame(make_cohort(100, seed=1)).writeTo("lake.ra.loading").append()
        return usual(*arguments, **named)

    lake.table("lake.ra.cohort").writeTo("lake.ra.loading").create()
    usual, snapshot = HITS.fit, lake.table("lake.ra.loading.snapshots").first().snapshot_id
    monkeypatch.setattr(HITS, "fit", fit_during_a_load)
    assert hits("fit", "--data=table:lake.ra.loading") == 0
    assert HITSModel.load(tmp_path / "out/model").summary.rows == 600
    assert lake.table("lake.ra.loading").count() == 700
    (used,) = last_run("lake").inputs.dataset_inputs
    assert json.loads(used.dataset.source) == {"table_name": "lake.ra.loading", "version": snapshot}


def test_batches_limits_and_a_change_of_columns(lake, hits, tmp_path):
    def batches():
        return dict(lake.table("lake.ra.scores").groupBy("ite_batch").count().collect())

    fit(make_cohort(seed=1)).save(tmp_path / "model")
    flags = [f"--model={tmp_path}", "--output=table:lake.ra.scores", "--keep=id"]
    assert hits("score", *flags, "--append=mon") == 0
    assert hits("score", *flags, "--append=tue", "--max-drift=1") == 0
    assert hits("score", *flags, "--append=mon") == 0
    assert hits("score", *flags, "--append=wed", "--max-drift=0.001") == 2
    assert batches() == {"mon": 600, "tue": 600}
    assert not lake.sql("SHOW TABLES IN lake.ra LIKE '*stage*'").count()
    assert hits("score", *flags, "--overwrite", "--details") == 0
    assert lake.table("lake.ra.scores").where("ite_treated IS NOT NULL").count() == 600


def test_two_writers(lake):
    assert_one_whole_output([lake, lake], "table:lake.ra.contested")
