"""MLflow's own servers, a client with only mlflow-skinny, and jobs that are killed."""

import os
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pandas as pd
import pytest
import requests

from hits_spark import HITSError, HITSModel
from hits_spark.mlflow import check_model_name, save_model, tracked_run
from hits_spark.mlflow.store import using_store
from tests.mlflow.support import assert_same_scores, mixed_cohort
from tests.platform.launch import ROOT, assert_study_scored, call, environment, write_study
from tests.support import fit

pytestmark = pytest.mark.platform

HITS = (sys.executable, "-m", "hits_spark")
PATH = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"


@contextmanager
def started(*command, cwd, stderr=None):
    """In a process group of its own, so that its children end with it."""
    env = environment(PATH=PATH, MLFLOW_SERVER_ENABLE_JOB_EXECUTION="false")
    with subprocess.Popen(
        command, cwd=cwd, env=env, stderr=stderr, text=True, start_new_session=True
    ) as process:
        try:
            yield process
        finally:
            kill(process)


def kill(process):
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()


def wait_until(condition, process):
    deadline = time.monotonic() + 400
    while not condition():
        assert process.poll() is None, "it ended first"
        assert time.monotonic() < deadline
        time.sleep(0.02)


@contextmanager
def mlflow_server(*command, cwd):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    url = f"http://127.0.0.1:{port}"

    def answers():
        with suppress(requests.RequestException):
            return requests.get(f"{url}/health", timeout=30).ok

    address = ("--host", "127.0.0.1", "--port", str(port), "--workers", "1")
    with started(sys.executable, "-m", "mlflow", *command, *address, cwd=cwd) as process:
        wait_until(answers, process)
        yield url, process


@pytest.fixture(scope="module")
def tracking_server(tmp_path_factory):
    store = ("--backend-store-uri", "sqlite:///server.db")
    with mlflow_server("server", *store, cwd=tmp_path_factory.mktemp("server")) as server:
        yield server


def test_a_served_model_scores_as_transform(tmp_path):
    cohort = mixed_cohort()
    cohort["labs"] = [[i % 7, i % 5 / 2] for i in cohort.index]
    cohort["codes"] = [{f"E11.{i % 3}": 1} for i in cohort.index]
    model, patients = fit(cohort), cohort[:20].astype({"age": object, "smoker": object})
    patients.loc[1, "age"] = patients.loc[2, "smoker"] = None
    patients.loc[4, "age"] = "unknown"
    save_model(model, tmp_path / "model")
    records = patients.astype(object).where(patients.notna(), None).to_dict("records")
    serve = ("models", "serve", "-m", "model", "--env-manager", "local")
    with mlflow_server(*serve, cwd=tmp_path) as (url, _):
        reply, refusal = (
            requests.post(f"{url}/invocations", json={"dataframe_records": rows}, timeout=120)
            for rows in (records, [{"site": "north"}])
        )
    assert_same_scores(pd.DataFrame(reply.json()["predictions"]), model.transform(patients))
    assert refusal.status_code == 400


def test_mlflow_skinny_is_enough_for_a_server_and_says_what_sqlite_needs(tracking_server, tmp_path):
    call(sys.executable, "-m", "venv", "venv", cwd=tmp_path)
    call(tmp_path / "venv/bin/pip", "install", "--quiet", "--no-compile", ROOT, cwd=tmp_path)
    hits, study = tmp_path / "venv/bin/hits", write_study(tmp_path)
    assert "pip install mlflow" in call(hits, "fit", study, cwd=tmp_path, status=2).stderr
    remote = {"cwd": tmp_path, "MLFLOW_TRACKING_URI": tracking_server[0]}
    call(hits, "fit", study, "--registered-model-name", "thin", **remote)
    call(hits, "score", study, "--model", "models:/thin/1", **remote)
    assert_study_scored(tmp_path)


@contextmanager
def gateway(upstream, hindrance=lambda path: None):
    """In front of a real server. `hindrance` may delay a request, or give a status to refuse it."""

    class Relay(BaseHTTPRequestHandler):
        def relay(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            status, content = hindrance(self.path), b"{}"
            if status is None:
                headers = {"Content-Type": "application/json"}
                reply = requests.request(
                    self.command, upstream + self.path, data=body, headers=headers
                )
                status, content = reply.status_code, reply.content
            self.send_response(status)
            self.end_headers()
            self.wfile.write(content)

        do_GET = do_POST = relay

    with ThreadingHTTPServer(("127.0.0.1", 0), Relay) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}", server
        finally:
            server.shutdown()


@pytest.mark.parametrize("trouble", ["slow", "busy"])
def test_a_slow_or_busy_registry_is_waited_for(tracking_server, trouble):
    lookups = []

    def hinder(path):
        if "registered-models/get" not in path:
            return None
        lookups.append(path)
        return time.sleep(6) if trouble == "slow" else 429 if len(lookups) <= 2 else None

    with gateway(tracking_server[0], hinder) as (url, _), using_store(url):
        check_model_name("awaited")
    assert len(lookups) == (1 if trouble == "slow" else 3)


def test_the_users_timeout_is_kept(tracking_server, monkeypatch):
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_TIMEOUT", "1")
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    slow = gateway(tracking_server[0], lambda path: time.sleep(2))
    with slow as (url, _), using_store(url), pytest.raises(HITSError, match="timed out"):
        check_model_name("awaited")


def test_a_server_that_dies_midway_loses_no_model(tracking_server, tmp_path):
    with gateway(tracking_server[0]) as (url, server):
        assert_loses_nothing_without(server, url, tmp_path)


def assert_loses_nothing_without(server, url, tmp_path):
    command = ("run", write_study(tmp_path), "--engine", "local", "--tracking-uri", url)
    with started(*HITS, *command, cwd=tmp_path, stderr=subprocess.PIPE) as job:
        next(line for line in job.stderr if "Opening the data" in line)
        job.send_signal(signal.SIGSTOP)
        server.shutdown()
        server.server_close()
        job.send_signal(signal.SIGCONT)
        said = job.stderr.read()
        assert job.wait() == 2
    assert f"whole in {tmp_path / 'out'}" in said
    assert "Traceback" not in said
    assert HITSModel.load(tmp_path / "out/model").summary.rows == 600
    assert_study_scored(tmp_path)


def test_a_server_that_never_answers_is_reported_within_seconds():
    with socket.create_server(("127.0.0.1", 0)) as silent:
        uri, start = f"http://127.0.0.1:{silent.getsockname()[1]}", time.monotonic()
        with pytest.raises(HITSError, match="timed out"), tracked_run("silent", uri):
            pass
    assert time.monotonic() - start < 15


@pytest.mark.parametrize("engine", ["local", "spark"])
def test_a_job_killed_while_writing_leaves_the_earlier_output_whole(engine, tmp_path):
    def published():
        return {path: path.read_bytes() for path in out.glob("[!.]*/*")}

    def is_writing_scores():
        staged = (top for stage in out.glob(".*") for top, _, _ in os.walk(stage))
        return any("scores" in top for top in staged)

    out, run = tmp_path / "out", (*HITS, "run", write_study(tmp_path), "--overwrite")
    call(*run, "--engine", "local", "--exclude", "x1", cwd=tmp_path)
    earlier = published()
    with started(*run, "--engine", engine, cwd=tmp_path) as job:
        wait_until(is_writing_scores, job)
    assert job.returncode == -signal.SIGKILL
    assert published() == earlier
    call(*run, "--engine", "local", cwd=tmp_path)
    assert_study_scored(tmp_path)
    assert not list(out.glob(".*"))


def test_without_java_the_demo_says_so_and_runs_in_process(tmp_path):
    nowhere = {"JAVA_HOME": tmp_path, "PATH": tmp_path}
    done = call(*HITS, "run", ROOT / "conf/nhefs.yaml", cwd=tmp_path, **nowhere)
    assert "Java was not found. Running in process" in done.stderr
    assert "Registered in MLflow as nhefs, version 1." in done.stdout
    assert (tmp_path / "mlflow.db").exists()
    assert len(pd.read_parquet(tmp_path / "out/nhefs/scores")) == 1629
    assert pd.read_csv(tmp_path / "out/nhefs/averages.csv").estimate[0] == pytest.approx(
        3.5, abs=0.2
    )
