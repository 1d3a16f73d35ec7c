"""Two jobs that start together each end with whole output or a clear refusal."""

import subprocess
import sys

import mlflow
import pandas as pd
import pytest

from tests.platform.contest import TRIES, assert_one_whole_output
from tests.platform.launch import assert_study_scored, environment, write_study
from tests.support import fit, make_cohort

pytestmark = pytest.mark.platform

# Imports are slow and uneven, so a job is ready before it is told to start.
ON_CUE = """
import contextlib, io, json, sys
import hits_spark.cli.jobs
from hits_spark.cli import main
print("ready", flush=True)
for line in sys.stdin:
    with contextlib.redirect_stderr(io.StringIO()) as said, contextlib.redirect_stdout(said):
        status = main(line.split())
    print(status, said.getvalue().splitlines()[-1], flush=True)
"""


@pytest.fixture(scope="module")
def together(tmp_path_factory):
    """Runs a command in each of two processes at once, and returns the last line of each."""

    def run(*commands):
        for job, command in zip(jobs, commands, strict=True):
            print(command, file=job.stdin, flush=True)
        return [job.stdout.readline() for job in jobs]

    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    place = {"cwd": tmp_path_factory.mktemp("jobs"), "env": environment()}
    with (
        subprocess.Popen([sys.executable, "-c", ON_CUE], **pipes, **place) as first,
        subprocess.Popen([sys.executable, "-c", ON_CUE], **pipes, **place) as second,
    ):
        jobs = first, second
        assert [job.stdout.readline() for job in jobs] == ["ready\n"] * 2
        yield run


@pytest.fixture
def score(tmp_path):
    fit(make_cohort()).save(tmp_path / "model")
    return f"score {write_study(tmp_path)} --engine local --model {tmp_path / 'model'}"


def test_on_one_folder(together, score, tmp_path):
    for _ in range(20):
        ends = together(*(f"{score} --overwrite --prefix {prefix}" for prefix in "ab"))
        assert all(end.startswith(("0 Scored", "2 hits: Another job")) for end in ends), ends
        scores = pd.read_parquet(tmp_path / "out/scores")
        (prefix,) = {"a", "b"} & set(scores)
        assert ends["ab".index(prefix)].startswith("0")
        assert scores[prefix].count() == 600
    assert [entry.name for entry in (tmp_path / "out").iterdir()] == ["scores"]


def test_on_one_new_store(together, score, tmp_path):
    for attempt in range(TRIES):
        store, folders = (
            f"sqlite:///{tmp_path}/{attempt}.db",
            [tmp_path / f"{attempt}{j}" for j in "ab"],
        )
        ends = together(*(f"{score} --tracking-uri {store} --output {f}/out" for f in folders))
        assert all(end.startswith("0 Scored") for end in ends), ends
        for folder in folders:
            assert_study_scored(folder)
        client = mlflow.MlflowClient(store)
        runs = client.search_runs([client.get_experiment_by_name("hits").experiment_id])
        assert [run.data.metrics["score/rows"] for run in runs] == [600, 600]


@pytest.mark.parametrize("place", ["uri", "table"])
def test_on_one_place_of_spark(spark, place, tmp_path):
    target = "table:contested" if place == "table" else (tmp_path / "scores").as_uri()
    assert_one_whole_output([spark, spark.newSession()], target)
