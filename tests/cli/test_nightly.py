"""`hits score` as a scheduled job: batches, partitions, stamps, limits and lineage."""

import json
from pathlib import Path

import mlflow
import pandas as pd
import pytest

from hits_spark.cli import main
from hits_spark.files.read import read_frame
from hits_spark.mlflow import log_model
from hits_spark.mlflow.store import using_store
from tests.mlflow.support import assert_same_scores, last_run, mixed_cohort, store_uri
from tests.support import fit

ADDED = 8  # columns


@pytest.fixture(scope="module")
def model():
    return fit(mixed_cohort())


@pytest.fixture(autouse=True)
def tonight(model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", store_uri())
    model.save("model")
    mixed_cohort().to_parquet("patients.parquet")


def score(*flags):
    usual = ["--data=patients.parquet", "--model=model", "--output=out", "--engine=local"]
    return main(["score", *usual, "--experiment=nightly", *flags])


class Place:
    def __init__(self, kind, spark, folder):
        self.spark, self.table = spark, f"nightly_{folder.name}" if kind == "table" else None
        output = {"uri": (folder / "out").as_uri(), "table": f"table:{self.table}"}.get(kind, "out")
        self.flags = [f"--engine={'spark' if spark else 'local'}", f"--output={output}"]

    def read(self):
        if self.table is None:
            return read_frame("out/scores")
        scores = self.spark.table(self.table)
        return pd.DataFrame(scores.collect(), columns=scores.columns)


ON_SPARK = [pytest.param(kind, marks=pytest.mark.platform) for kind in ("folder", "uri", "table")]


@pytest.fixture(params=["local", *ON_SPARK])
def place(request, tmp_path):
    spark = None if request.param == "local" else request.getfixturevalue("spark")
    return Place(request.param, spark, tmp_path)


def test_a_batch_that_is_run_again_replaces_only_itself(place, model, capsys):
    flags = [*place.flags, "--keep=age", "--partition-by=site", "--stamp", "--max-flagged=0.5"]
    assert score(*flags, "--append=mon") == score(*flags, "--append=tue") == 0
    fewer = mixed_cohort().query("site != 'south'")
    fewer.to_parquet("patients.parquet", index=False)
    assert score(*flags, "--append=mon") == 0
    assert last_run("nightly").data.metrics["score/rows"] == len(fewer)

    assert score(*flags, "--append=wed", "--details") == 2
    assert "ite_treated" in capsys.readouterr().err.splitlines()[-1]
    assert score(*flags, "--append=wed", "--max-drift=0.1") == 2
    assert "'site=south' moved by -0." in capsys.readouterr().err.splitlines()[-1]

    scores = place.read().sort_values("id")
    stamps = {"ite_model", "ite_model_version", "ite_scored_at", "ite_batch"}
    assert set(scores) == {"id", "age", "site", *model.transform(fewer).columns[-ADDED:], *stamps}
    assert set(scores["ite_batch"]) == {"mon", "tue"}
    for label, patients in (("mon", fewer), ("tue", mixed_cohort())):
        batch = scores[scores["ite_batch"] == label]
        assert_same_scores(batch, model.transform(patients))
        assert list(batch["site"].fillna("")) == list(patients["site"].fillna(""))
    assert scores["ite_scored_at"].nunique() == 2
    if place.table:
        assert [t.name for t in place.spark.catalog.listTables() if "stage" in t.name] == []


def test_a_batch_does_not_join_scores_that_are_not_batches(place, capsys):
    assert score(*place.flags) == 0
    assert score(*place.flags, "--append=mon") == 2
    assert "another output" in capsys.readouterr().err
    assert len(place.read()) == 300


def test_a_refit_leaves_the_batches():
    assert score("--append=mon") == 0
    study = ["--treatment=arm", "--treated=new", "--control=usual", "--outcome=y", "--id=id"]
    assert main(["fit", "--data=patients.parquet", "--output=out", "--engine=local", *study]) == 0
    assert len(read_frame("out/scores")) == 300


def test_too_many_flagged_rows_leave_the_earlier_scores_and_are_logged(capsys):
    assert score("--max-flagged=0", "--max-drift=0.01") == 0
    earlier, patients = read_frame("out/scores"), mixed_cohort()
    patients.loc[:14, "x0"], patients.loc[15:29, "site"] = float("inf"), "west"
    patients.to_parquet("patients.parquet")
    assert score("--overwrite", "--max-flagged=0.099") == 2
    assert "30 of 300 rows (10.0%)" in capsys.readouterr().err
    pd.testing.assert_frame_equal(read_frame("out/scores"), earlier)
    run = last_run("nightly")
    assert (run.info.status, run.data.metrics["score/status/invalid"]) == ("FAILED", 15)
    assert score("--overwrite", "--max-flagged=0.1") == 0


def test_keep_changes_the_columns_and_not_the_drift():
    mixed_cohort().assign(x2=lambda t: t.x2 + t.x2.std(ddof=0)).to_parquet("patients.parquet")
    assert score("--keep=AGE", "--discoveries=fdr") == 0
    assert list(read_frame("out/scores"))[:3] == ["id", "age", "ite"]
    assert last_run("nightly").data.metrics["score/largest_drift"] == pytest.approx(1)


def test_a_configuration_can_state_the_direction_that_a_choice_needs(capsys):
    fit(mixed_cohort().assign(y=lambda t: t.y > 0), family="binomial").save("model", overwrite=True)
    Path("lower.yaml").write_text("higher_is_better: false")
    Path("higher.yaml").write_text("higher_is_better: true")
    assert score("--pooled") == score("lower.yaml", "--pooled") == 2
    assert "the opposite in the model" in capsys.readouterr().err
    assert score("higher.yaml", "--pooled") == 0
    chosen = (read_frame("out/scores")["ite_choice"] == "new").sum()
    assert last_run("nightly").data.metrics["score/choice/new"] == chosen > 150


def test_another_registry_gives_the_name_and_version_of_the_stamp(model, tmp_path):
    with using_store(store_uri()):
        log_model(model, registered_model_name="stamped")
    flags = ["--model=models:/stamped/latest", "--stamp", "--tracking-uri=sqlite:///own.db"]
    Path("own.db").write_bytes(Path(store_uri().removeprefix("sqlite:///")).read_bytes())
    mlflow.MlflowClient(*[f"sqlite:///{tmp_path}/own.db"] * 2).delete_registered_model("stamped")
    assert score(*flags) == 2
    start = pd.Timestamp.now("UTC")
    assert score(*flags, f"--registry-uri={store_uri()}") == 0
    row = read_frame("out/scores").iloc[0]
    assert (row.ite_model, row.ite_model_version) == ("stamped", "1")
    assert start < row.ite_scored_at < pd.Timestamp.now("UTC")


def test_the_input_is_logged_and_its_digest_follows_the_file(tmp_path):
    def logged():
        assert score("--overwrite") == 0
        (used,) = last_run("nightly").inputs.dataset_inputs
        return used.dataset

    first, again = logged(), logged()
    mixed_cohort(200).to_parquet("patients.parquet")
    assert first.digest == again.digest != logged().digest
    assert json.loads(first.source) == {"uri": str(tmp_path / "patients.parquet"), "version": None}
    assert not first.profile


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--append=../up"], "a label"),
        (["--append=mon", "--output-format=csv"], "parquet, orc or delta"),
        (["--max-flagged=5"], "max_flagged"),
        (["--keep=aeg"], "Did you mean 'age'"),
        (["--partition-by=sight"], "Did you mean 'site'"),
        (["--partitions=0"], "partitions"),
        (["--data=table:Same", "--output=table:same"], "holds the data"),
    ],
)
def test_mistakes_are_found_before_scoring(flags, message, capsys):
    assert score(*flags) == 2
    said = capsys.readouterr().err
    assert message in said
    assert "Scoring" not in said
