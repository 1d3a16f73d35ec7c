"""The notebook and the bundle, on local Spark and a local MLflow. Nothing here meets Databricks."""

import re

import mlflow
import pytest
import yaml
from databricks.sdk.service.jobs import JobSettings
from pyspark.sql import DataFrameWriter

from hits_spark.cli import task
from hits_spark.mlflow.store import using_store
from hits_spark.spark.sinks import write_spark
from tests.platform.launch import ROOT
from tests.support import Engine, assert_same_effects, fit, make_cohort

pytestmark = pytest.mark.platform


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with using_store("sqlite:///mlflow.db"):
        yield mlflow.get_tracking_uri()


def test_the_notebooks_cells_run(spark, store):
    source = (ROOT / "examples" / "databricks_notebook.py").read_text()
    assert source.startswith("# Databricks notebook source\n")
    names, results = {}, []
    for cell in source.split("# COMMAND ----------"):
        exec(cell, names)
        magic = "\n".join(re.findall(r"^# MAGIC (.*)", cell, re.MULTILINE))
        if magic.startswith("%sql"):
            results.append(spark.sql(magic.removeprefix("%sql")).collect())

    assert list(names["averages"]["estimate"]) == pytest.approx([0, -2], abs=0.4)
    assert [row.ite_recommendation for row in results[0]] == ["combination"] * 10


def bundle_jobs(**variables):
    """The bundle's jobs, with its references filled in."""
    bundle = yaml.safe_load((ROOT / "conf" / "databricks.yml").read_text())
    values = {
        f"var.{name}": variables[name] if name in variables else declared["default"]
        for name, declared in bundle["variables"].items()
    }
    values["workspace.file_path"] = str(ROOT / "conf")

    def filled(node):
        if isinstance(node, dict):
            return {key: filled(value) for key, value in node.items()}
        if isinstance(node, list):
            return list(map(filled, node))
        if whole := re.fullmatch(r"\$\{([\w.]+)\}", node):
            return values[whole[1]]
        return re.sub(r"\$\{([\w.]+)\}", lambda found: values[found[1]], node)

    return filled(bundle["resources"]["jobs"])


def test_the_bundles_jobs_fit_score_and_fail(spark, store, tmp_path):
    cohort = make_cohort()
    table = cohort.rename(columns={"id": "patient_id", "arm": "therapy", "y": "crp"})
    table["therapy"] = table["therapy"].map({"new": "combination", "usual": "methotrexate"})
    engine = Engine(spark, tmp_path)
    engine.frame(table).write.saveAsTable("bundle_cohort")
    jobs = bundle_jobs(
        cohort="table:bundle_cohort",
        patients="table:bundle_cohort",
        scores="table:bundle_scores",
        output=str(tmp_path / "volume"),
        model_name="main.default.ra",
        tracking_uri=store,
        registry_uri=store,
        experiment="hits",
    )

    def run(name):
        # Databricks' own client drops any key that its API does not have.
        assert JobSettings.from_dict(jobs[name]).as_dict() == jobs[name]
        wheel_task = jobs[name]["tasks"][0]["python_wheel_task"]
        assert wheel_task["entry_point"] == task.__name__
        task(wheel_task["parameters"])

    run("fit")
    with pytest.raises(SystemExit, match="2"):
        run("score")  # no version is the champion yet
    mlflow.MlflowClient().set_registered_model_alias("main.default.ra", "champion", "1")
    run("score")
    scores = engine.pandas(spark.table("bundle_scores").orderBy("patient_id"))
    assert_same_effects(scores, fit(cohort).transform(cohort))


def test_a_table_is_overwritten_with_other_columns(spark, monkeypatch):
    """A stand-in for Delta, which keeps a table's columns unless `overwriteSchema` is set."""

    def option(writer, name, value):
        vars(writer)[name] = value
        return usual_option(writer, name, value)

    def save_as_table(writer, name, **options):
        if spark.catalog.tableExists(name) and spark.table(name).columns != writer._df.columns:
            assert vars(writer).get("overwriteSchema"), "A schema mismatch detected"
        usual_save(writer, name, **options)

    usual_option, usual_save = DataFrameWriter.option, DataFrameWriter.saveAsTable
    monkeypatch.setattr(DataFrameWriter, "option", option)
    monkeypatch.setattr(DataFrameWriter, "saveAsTable", save_as_table)
    monkeypatch.setenv("DATABRICKS_RUNTIME_VERSION", "17.3")
    monkeypatch.setattr("hits_spark.spark.sinks.VERSIONED", ("parquet",))
    for columns in (["id"], ["id", "id AS more"]):
        write_spark(spark.range(3).selectExpr(*columns), "table:widened", overwrite=True)
    assert spark.table("widened").columns == ["id", "more"]
