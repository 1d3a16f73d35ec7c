"""`hits run`, `fit` and `score`, in process and against a real store."""

import errno
import io
import shutil
import socket
from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
import pytest

from hits_spark import HITS, HITSModel, discoveries
from hits_spark.cli import main
from hits_spark.files.read import read_frame
from tests.mlflow.support import (
    assert_same_scores,
    client,
    last_run,
    mixed_cohort,
    store_folder,
    store_uri,
)
from tests.support import fit, make_cohort

STUDY = "data: cohort.csv\ntreatment: arm\noutcome: y\nid: id\noutput: out\n"
ARMS = "treated: new\ncontrol: usual\n"
MARKER = "zq7marker"


@pytest.fixture(autouse=True)
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", store_uri())
    mixed_cohort().to_csv("cohort.csv", index=False)
    Path("study.yaml").write_text(STUDY + ARMS)


@pytest.fixture
def saved():
    model = fit(read_frame("cohort.csv"))
    model.save("out/model")
    return model


@pytest.fixture(params=["local", pytest.param("spark", marks=pytest.mark.spark)])
def engine_flags(request):
    if request.param == "spark":
        request.getfixturevalue("spark")
    return ["--engine", request.param]


def hits(command, *flags):
    return main([command, "study.yaml", "--engine", "local", "--experiment", "jobs", *flags])


def files(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_run_writes_logs_and_registers_and_leaks_no_patient(engine_flags, capfd):
    cohort = mixed_cohort().astype({"x0": object})
    cohort["id"] = [f"{MARKER}{i}" for i in cohort.index]
    cohort.loc[7, "x0"] = cohort.loc[8, "site"] = MARKER
    cohort.to_csv("cohort.csv", index=False)
    name = f"run-{engine_flags[1]}"
    flags = ["--by", "site", "--discoveries", "fdr", "--registered-model-name", name]
    assert hits("run", *engine_flags, *flags) == 0
    assert hits("score", *engine_flags, "--model", f"models:/{name}/1", "--output", "again") == 0

    model, scores = HITSModel.load("out/model"), read_frame("out/scores")
    expected = discoveries(model.transform(scores[cohort.columns]))
    assert sorted(scores["id"]) == sorted(cohort["id"])
    assert_same_scores(scores, expected)
    assert list(scores["ite_discovery"]) == list(expected["ite_discovery"])
    scoring, running = client().search_runs([last_run("jobs").info.experiment_id])[:2]
    for run in (scoring, running):
        assert run.data.params["model_version"] == "1"
        assert run.data.metrics["score/status/invalid"] == 1
    assert running.data.metrics["score/discoveries"] == expected["ite_discovery"].sum() > 0
    logged = {file.path for file in client().list_artifacts(running.info.run_id)}
    assert {"report.html", "averages.csv", "coefficients.csv", "fit.json"} <= logged

    assert hits("fit", *engine_flags, "--treatment", "site", "--output", "wrong") == 2
    out, err = capfd.readouterr()
    assert f"Registered in MLflow as {name}, version 1." in out
    assert MARKER not in out + err
    written = files(store_folder().name) | files("out")
    leaks = [path for path, content in written.items() if MARKER.encode() in content]
    assert [path for path in leaks if path.parent.name != "scores"] == []


def test_fit_writes_the_tables(capsys):
    cohort = mixed_cohort()
    cohort["ward"] = np.where(cohort.index < 4, "tiny", np.where(cohort.smoker, "=1+1", "b"))
    cohort.to_csv("cohort.csv", index=False)
    Path("study.yaml").write_text(STUDY + ARMS + "contrasts:\n  decade: {age: 10}\n")
    flags = ["--by", "ward", "--exclude", "ward", "--where", "age >= 40", "--target", "population"]
    assert hits("fit", *flags) == 0
    model, averages = HITSModel.load("out/model"), pd.read_csv("out/averages.csv", index_col=1)
    assert list(averages.index) == ["all", "treated", "control", "'=1+1", "b"]
    ward = cohort[(cohort.ward == "b") & (cohort.age >= 40)]
    expected = model.average_effect(ward, target="population").iloc[0]
    for column in ("patients", "estimate", "se"):
        assert averages.loc["b", column] == pytest.approx(expected[column])
    coefficients = pd.read_csv("out/coefficients.csv").query("feature == 'age'")
    contrasts = pd.read_csv("out/contrasts.csv").query("contrast == 'decade'")
    np.testing.assert_allclose(contrasts["estimate"], 10 * coefficients["estimate"])
    assert "tiny" not in "".join(capsys.readouterr())
    assert not Path("out/scores").exists()


@pytest.mark.parametrize(
    ("treated", "control"),
    [("A1c", "None"), ("RHC", "No RHC"), ("0.5", "-0.5"), ("true", "false"), ("Yes", "No")],
)
@pytest.mark.parametrize("given_in", ["flags", "yaml"])
def test_arms_with_awkward_labels(treated, control, given_in):
    cohort = make_cohort(120, p=3)
    relabelled = cohort.assign(arm=cohort.arm.map({"new": treated, "usual": control}))
    relabelled.to_csv("cohort.csv", index=False)
    in_yaml = given_in == "yaml"
    Path("study.yaml").write_text(STUDY + f"treated: {treated}\ncontrol: {control}\n" * in_yaml)
    assert hits("fit", *([] if in_yaml else ["--treated", treated, "--control", control])) == 0
    model = HITSModel.load("out/model")
    assert (model.treated, model.control) == (treated, control)
    pd.testing.assert_frame_equal(model.average_effect(), fit(cohort).average_effect())


@pytest.mark.parametrize("format", ["csv", "orc", "jsonl", "xlsx"])
def test_every_output_format(saved, format):
    assert hits("score", "--output-format", format) == 0
    assert_same_scores(read_frame("out/scores"), saved.transform(read_frame("cohort.csv")))


def test_spark_writes_text_and_to_a_uri(saved, spark, tmp_path, capsys):
    expected = saved.transform(read_frame("cohort.csv"))
    on_spark = ["--engine", "spark", "--model", "out/model"]
    assert hits("score", *on_spark, "--output-format", "csv") == 0
    assert hits("score", *on_spark, "--output", (tmp_path / "uri").as_uri()) == 0
    for folder in ("out/scores", "uri/scores"):
        assert_same_scores(read_frame(folder).astype({"id": int}).sort_values("id"), expected)
    assert sorted(path.name for path in Path("out").iterdir()) == ["model", "scores"]
    assert hits("score", *on_spark, "--output", "nosuchfs://bucket/out") == 2
    assert "No FileSystem" in capsys.readouterr().err
    assert not list(Path().glob("*:"))


def test_pair_chooses_among_several_arms():
    cohort = make_cohort(300, p=3).assign(arm=list("abc") * 100)
    cohort.to_csv("cohort.csv", index=False)
    Path("study.yaml").write_text(STUDY + "arms: [a, b, c]\n")
    assert hits("fit") == 0
    assert hits("score", "--pair", "c,b") == 0
    expected = HITSModel.load("out/model").pair("c", "b").transform(cohort)
    assert_same_scores(read_frame("out/scores"), expected)


def test_codes_get_their_names():
    rows = [(i, ["250.1", "250.10"][i % 2]) for i in range(300) if i % 3]
    pd.DataFrame(rows, columns=["id", "code"]).to_csv("codes.csv", index=False)
    Path("names.csv").write_text("icd,name\n250.1,Ketoacidosis\n250.10,Type II\n")
    assert hits("fit", "--codes", "codes.csv", "--code-names", "names.csv") == 0
    features = " ".join(pd.read_csv("out/coefficients.csv")["feature"])
    assert "Ketoacidosis" in features
    assert "Type II" in features


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--alpha", "2"], "alpha"),
        (["--target", "world"], "target"),
        (["--output-format", "sas"], "output_format"),
        (["--output-format", "delta"], "Only Spark"),
        (["--pair", "new,other"], "no arm 'other'"),
        (["--pooled", "--family", "binomial"], "good or bad"),
        (["--pair", "new"], "two different arms"),
        (["--by", "sight"], "Did you mean 'site'"),
        (["--prefix", "age"], "already has 'age'"),
        (["--registered-model-name", "a/b"], "cannot be registered"),
        (["--output", "s3://bucket/out", "--engine", "spark"], "local or mounted folder"),
        (["--output", "cohort.csv"], "is a file"),
        (["--data", "absent.csv"], "does not exist"),
    ],
)
def test_mistakes_are_found_before_the_fit(flags, message, capsys):
    assert hits("run", *flags) == 2
    err = capsys.readouterr().err
    assert message in err.splitlines()[-1]
    assert "(pass 1)" not in err
    assert sorted(path.name for path in Path().iterdir()) == ["cohort.csv", "study.yaml"]


def test_an_unreachable_server_is_found_before_the_data_are_opened(capsys):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        assert hits("run", "--tracking-uri", f"http://127.0.0.1:{closed.getsockname()[1]}") == 2
    (line,) = capsys.readouterr().err.strip().splitlines()
    assert "Connection refused" in line


def test_output_is_replaced_only_when_asked_and_other_files_stay(saved, capsys):
    assert hits("score") == 0
    Path("out/notes.txt").write_text("mine")
    before = files("out")
    assert [hits(command) for command in ("run", "fit", "score")] == [2, 2, 2]
    assert capsys.readouterr().err.count("--overwrite") == 3
    assert files("out") == before
    assert hits("fit", "--overwrite", "--exclude", "age") == 0
    assert "age" not in HITSModel.load("out/model").encoding.names
    assert not Path("out/scores").exists(), "they were another model's"
    assert Path("out/notes.txt").read_text() == "mine"


def test_a_failure_in_scoring_keeps_the_earlier_output_and_the_new_model(saved, capsys):
    mixed_cohort().assign(ite_detectable=0).to_csv("cohort.csv", index=False)
    before = files("out")
    assert hits("run", "--overwrite", "--details") == 2
    assert "kept in out/rescued-model" in capsys.readouterr().err
    assert HITSModel.load("out/rescued-model").summary.rows == 300
    shutil.rmtree("out/rescued-model")
    assert files("out") == before


def test_a_failure_in_mlflow_loses_nothing(tmp_path, capsys):
    client().create_experiment("blocked", (tmp_path / "cohort.csv" / "artifacts").as_uri())
    assert hits("fit", "--experiment", "blocked") == 2
    assert "whole in out" in capsys.readouterr().err.splitlines()[-1]
    assert HITSModel.load("out/model").summary.rows == 300
    assert last_run("blocked").info.status == "FAILED"


@pytest.mark.parametrize("job", ["score", "report", "evaluate", "rule"])
def test_a_job_during_a_refit_is_refused_and_the_fit_survives(saved, job, monkeypatch, capsys):
    def fit_beside_the_job(*arguments, **named):
        statuses.append(hits(job))
        return usual(*arguments, **named)

    statuses, usual = [], HITS.fit
    monkeypatch.setattr(HITS, "fit", fit_beside_the_job)
    assert hits("fit", "--overwrite", "--exclude", "age") == 0
    assert statuses == [2]
    assert "Another job" in capsys.readouterr().err
    assert "age" not in HITSModel.load("out/model").encoding.names


def test_a_folder_that_refuses_to_seek_takes_every_output(monkeypatch, tmp_path):
    """A stand-in for a Databricks volume, which takes only sequential writes."""

    class Sequential(io.FileIO):
        def seek(self, offset, whence=0):
            before, after = super().seek(0, 1), super().seek(offset, whence)
            self.jumped = getattr(self, "jumped", False) or before != after
            return after

        def write(self, data):
            if getattr(self, "jumped", False):
                raise OSError(errno.EOPNOTSUPP, "Operation not supported")
            return super().write(data)

    def open_in_volume(file, mode="r", *rest, **named):
        inside = not isinstance(file, int) and Path(file).absolute().is_relative_to(
            tmp_path / "out"
        )
        if inside and "b" in mode and mode != "rb":
            return Sequential(file, mode.replace("b", ""))
        return usual(file, mode, *rest, **named)

    usual = io.open
    monkeypatch.setattr("io.open", open_in_volume)
    monkeypatch.setattr("builtins.open", open_in_volume)
    assert hits("run", "--output-format", "xlsx") == 0
    expected = HITSModel.load("out/model").transform(read_frame("cohort.csv"))
    assert_same_scores(read_frame("out/scores"), expected)


def test_autologging_captures_nothing_of_a_job_or_a_report(saved):
    from hits_spark.report import write_report

    def count_runs():
        return len(client().search_runs([e.experiment_id for e in client().search_experiments()]))

    before = count_runs()
    mlflow.sklearn.autolog(log_models=False)
    try:
        assert hits("run", "--overwrite", "--registered-model-name", "autologged") == 0
        write_report(saved, "page.html", cohort=read_frame("cohort.csv"))
        assert count_runs() == before + 1
        assert not [name for name in last_run("jobs").data.metrics if name.startswith("training")]
    finally:
        mlflow.sklearn.autolog(disable=True)


def test_a_job_that_died_while_moving_its_output_is_finished_by_the_next(saved):
    Path("out/scores").mkdir()
    Path("out/.finished/old").mkdir(parents=True)
    fit(make_cohort(100, p=3)).save("out/.finished/new/model")
    assert hits("score") == 0
    assert HITSModel.load("out/model").summary.rows == 100


@pytest.mark.parametrize(
    ("file", "change", "message"),
    [
        ("arrays.npz", lambda content: content[:100], "damaged"),
        ("content.json", lambda content: content.replace(b"new", b"old"), "damaged"),
        (
            "manifest.json",
            lambda content: content.replace(b'version": ', b'version": 99'),
            "Upgrade",
        ),
    ],
)
def test_a_damaged_or_newer_model_is_refused(saved, file, change, message, capsys):
    path = Path("out/model", file)
    path.write_bytes(change(path.read_bytes()))
    assert hits("score") == 2
    assert message in capsys.readouterr().err


def test_a_model_with_rows_stays_out_of_mlflow(capsys):
    assert hits("fit", "--keep-rows", "--tau", "10", "--registered-model-name", "rows") == 0
    assert "neither logged to MLflow nor registered" in capsys.readouterr().out
    assert last_run("jobs").data.metrics["fit/patients"] == 300
    assert not client().search_registered_models("name = 'rows'")
