"""The command with a Spark that it starts itself, or that spark-submit starts for it."""

import sys

import pandas as pd
import pytest

from tests.mlflow.support import store_uri
from tests.platform.launch import ROOT, call, spark_submit, write_study
from tests.support import assert_same_effects, fit, make_cohort

pytestmark = pytest.mark.platform

HITS, MARKER = (sys.executable, "-m", "hits_spark"), "zq7marker"
# A view cannot be there before the command's own session, so the reader does what a view would.
WITH_A_VIEW = """
from pyspark.sql import DataFrameReader, functions as F
from hits_spark.cli import task
load = DataFrameReader.load
def cast(reader, path, **options):
    frame = load(reader, path, **options)
    return frame.withColumn("x0", F.col("x0").cast("double")) if "x0" in frame.columns else frame
DataFrameReader.load = cast
task()
"""


@pytest.fixture
def flags(tmp_path):
    fit(make_cohort()).save(tmp_path / "model")
    return [write_study(tmp_path), "--model=model", f"--tracking-uri={store_uri()}"]


@pytest.mark.parametrize("nightly", [[], ["--append=monday"]])
def test_a_table_outlives_the_job(flags, nightly, tmp_path):
    call(*HITS, "score", *flags, "--output=table:scores", *nightly, cwd=tmp_path)
    call(*HITS, "score", *flags, "--data=table:scores", "--prefix=again", cwd=tmp_path)
    scores, cohort = pd.read_parquet(tmp_path / "out/scores").sort_values("id"), make_cohort()
    assert_same_effects(scores, fit(cohort).transform(cohort))
    assert set(scores.get("ite_batch", [])) == ({"monday"} if nightly else set())


def test_a_submitted_job_keeps_its_name(flags, tmp_path):
    submit, settings = spark_submit(tmp_path, "local[1]")
    job = [*submit, "--name=nightly-ra", ROOT / "jobs/score.py", *flags]
    done = call(*job, cwd=tmp_path, **settings)
    assert "Submitted application: nightly-ra" in done.stdout + done.stderr


def test_a_submitted_job_refuses_a_catalog_that_ends_with_it(flags, tmp_path):
    submit, settings = spark_submit(tmp_path, "local[1]")
    job = [*submit, ROOT / "jobs/score.py", *flags, "--output=table:scores"]
    done = call(*job, cwd=tmp_path, status=2, **settings)
    assert "catalogImplementation=hive" in done.stdout + done.stderr


@pytest.mark.parametrize("submitted", [False, True])
def test_a_cell_that_fails_spark_is_in_none_of_the_output(flags, submitted, tmp_path):
    submit, settings = spark_submit(tmp_path, "local[1]")
    make_cohort().assign(x0=MARKER).to_parquet(tmp_path / "cohort.parquet")
    (tmp_path / "job.py").write_text(WITH_A_VIEW)
    start, settings = (submit, settings) if submitted else ([sys.executable], {})
    done = call(*start, "job.py", "score", *flags, cwd=tmp_path, status=2, **settings)
    assert "CAST_INVALID_INPUT" in done.stdout + done.stderr
    assert MARKER not in done.stdout + done.stderr
