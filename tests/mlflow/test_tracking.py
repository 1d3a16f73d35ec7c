import json
import re
import socket
import time

import mlflow
import pytest

from hits_spark import HITSError
from hits_spark import mlflow as tracking
from hits_spark.mlflow.logbook import Input, log_inputs
from hits_spark.mlflow.registry import origin
from tests.mlflow.support import assert_same_scores, client, mixed_cohort, store_uri
from tests.support import fit


def test_every_kind_of_address_loads_the_same_model(model, logged, tmp_path):
    model.save(tmp_path / "plain")
    tracking.save_model(model, tmp_path / "flavor")
    client().set_registered_model_alias("mixed", "champion", "1")
    registered = ["models:/mixed/1", "models:/mixed@champion", "models:/mixed/latest"]
    others = [logged.model_uri, f"runs:/{logged.run_id}/model", *tmp_path.iterdir()]
    patients = mixed_cohort(10)
    for uri in registered + others:
        loaded = tracking.load_model(uri)
        assert_same_scores(loaded.transform(patients), model.transform(patients))
        assert origin(loaded).get("model_version") == ("1" if uri in registered else None)


@pytest.mark.parametrize(
    "uri",
    ["models:/absent/1", "models:/mixed/9", "models:/mixed@absent", "runs:/0123/model", "absent"],
)
def test_a_wrong_address_is_a_short_error(logged, uri):
    with pytest.raises(HITSError, match=uri) as caught:
        tracking.load_model(uri)
    assert "\n" not in str(caught.value)


def test_a_folder_of_output_stands_for_its_model(model, tmp_path):
    model.save(tmp_path / "model")
    assert origin(tracking.load_model(tmp_path))["model_uri"] == str(tmp_path / "model")


def test_latest_suits_unity_catalog_and_reads_every_page(logged, monkeypatch):
    """The real store, with Unity Catalog's rule for a filter, and with pages of one version."""

    def search(self, filter_string, **page):
        assert re.fullmatch(r"name\s*=\s*'[^']+'", filter_string)
        return usual(self, filter_string, max_results=1, order_by=["version_number"], **page)

    usual = mlflow.MlflowClient.search_model_versions
    monkeypatch.setattr(mlflow.MlflowClient, "search_model_versions", search)
    for _ in range(3):
        mlflow.register_model(logged.model_uri, "main.ra.paged")
    assert origin(tracking.load_model("models:/main.ra.paged/latest"))["model_version"] == "3"


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_stage_is_resolved_and_a_model_with_no_version_is_named(logged):
    client().create_registered_model("staged")
    with pytest.raises(HITSError, match="staged has no version yet"):
        tracking.load_model("models:/staged/latest")
    for _ in range(2):
        mlflow.register_model(logged.model_uri, "staged")
    client().transition_model_version_stage("staged", "1", "Production")
    assert origin(tracking.load_model("models:/staged/Production"))["model_version"] == "1"
    with pytest.raises(HITSError, match="no version in the stage Staging"):
        tracking.load_model("models:/staged/Staging")


def test_scoring_records_the_version_loaded_though_the_alias_moves():
    cohort = mixed_cohort()
    for part in (cohort, cohort[:200]):
        tracking.log_model(fit(part), registered_model_name="moving")
    client().set_registered_model_alias("moving", "champion", "1")
    model = tracking.load_model("models:/moving@champion")
    client().set_registered_model_alias("moving", "champion", "2")
    with tracking.tracked_run("score") as run:
        tracking.log_scoring(tracking.summarise_scores(model, model.transform(cohort)))
    assert model.summary.rows == 300
    assert client().get_run(run.info.run_id).data.params["model_uri"] == "models:/moving/1"


def test_logging_joins_the_users_run_and_leaves_it_open(model):
    patients = mixed_cohort().assign(x2=lambda table: table.x2 + 2 * table.x2.std(ddof=0))
    with mlflow.start_run() as run:
        with tracking.tracked_run("ours", store_uri()):
            tracking.log_fit(model)
        tracking.log_scoring(tracking.summarise_scores(model, model.transform(patients)))
        assert mlflow.active_run().info.run_id == run.info.run_id
        with pytest.raises(HITSError, match="another store"), tracking.tracked_run("x", "other"):
            pass
    data = client().get_run(run.info.run_id).data
    assert (data.params["treated"], data.params["method"]) == ("new", "refit")
    assert data.metrics["average_effect"] == model.average_effect().estimate[0]
    assert data.metrics["fit/patients"] == data.metrics["score/status/ok"] == 300
    assert data.metrics["score/status/invalid"] == 0
    assert data.metrics["score/largest_drift"] == pytest.approx(2)
    drift = mlflow.artifacts.load_dict(f"{run.info.artifact_uri}/scoring.json")["drift"]
    assert drift["age"] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("rows", [0, 1])
def test_drift_does_not_give_away_a_patient(model, rows):
    summary = tracking.summarise_scores(model, model.transform(mixed_cohort()[:rows]))
    assert (summary.rows, summary.drift) == (rows, {})


def test_awkward_names_and_long_values_are_logged():
    genes = [f"gene{i}" for i in range(2000)]
    metrics = {"HbA1c (%)": 1, "HbA1c [%]": 2, "../a//b/": 3, "x" * 300: 4, "Größe": 5}
    with tracking.tracked_run("names") as run:
        tracking.log_results({"features": genes, "unset": None}, metrics)
    data = client().get_run(run.info.run_id).data
    assert sorted(data.metrics.values()) == [1, 2, 3, 4, 5]
    assert list(data.params) == ["features"]
    text = mlflow.artifacts.load_text(f"{run.info.artifact_uri}/params/features.txt")
    assert text.split(", ") == genes


def test_a_failure_ends_the_run_as_failed():
    with pytest.raises(KeyError), tracking.tracked_run("failing") as run:
        raise KeyError
    assert client().get_run(run.info.run_id).info.status == "FAILED"


def test_a_closed_port_is_reported_quickly_and_without_the_password():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        uri, start = f"http://me:secret@127.0.0.1:{closed.getsockname()[1]}", time.monotonic()
        with pytest.raises(HITSError, match="refused") as caught, tracking.tracked_run("x", uri):
            pass
    assert time.monotonic() - start < 10
    assert "secret" not in str(caught.value)
    assert mlflow.get_tracking_uri() == store_uri()


def test_a_file_that_is_no_database_is_refused(tmp_path):
    (tmp_path / "notes.db").write_text("not a database " * 20)
    uri = f"sqlite:///{tmp_path}/notes.db"
    with pytest.raises(HITSError, match="not a database"), tracking.tracked_run("x", uri):
        pass


@pytest.mark.parametrize(
    ("place", "version", "expected"),
    [
        ("s3a://bucket/cohort", None, {"path": "s3a://bucket/cohort"}),
        ("dbfs:/cohort", None, {"path": "dbfs:/cohort"}),
        ("file:/cohort", None, {"path": "file:/cohort"}),
        ("example:nhefs", None, {"uri": "example:nhefs"}),
        ("table:ra.cohort", None, {"table_name": "ra.cohort"}),
        ("s3a://bucket/cohort", 7, {"path": "s3a://bucket/cohort", "delta_table_version": 7}),
        ("table:spark_catalog.ra.cohort", 7, {"delta_table_version": 7}),
    ],
)
def test_mlflow_parses_each_input_that_is_logged(place, version, expected):
    """As Unity Catalog's registry does. Parsing opens nothing."""
    with tracking.tracked_run("inputs", store_uri(), "inputs") as run:
        log_inputs([Input(place, version, [])])
        (used,) = mlflow.get_run(run.info.run_id).inputs.dataset_inputs
    assert expected.items() <= mlflow.data.get_source(used).to_dict().items()
    assert json.loads(used.dataset.source)["version"] == version
