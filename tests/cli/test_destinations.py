"""No job destroys a table: local folders. `tests/platform/destinations.py` has Spark's places."""

import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from hits_spark import HITSError
from hits_spark.cli import main
from hits_spark.files.read import read_frame
from hits_spark.files.write import write_frame
from tests.cohorts.records import events_of, user
from tests.mlflow.support import store_uri
from tests.support import fit, make_cohort

WAYS = {
    "create": [],
    "limit": ["--overwrite", "--max-drift=0.0001"],
    "append": ["--append=tue"],
    "repeat": ["--append=mon"],
    "overwrite": ["--overwrite"],
}
SUCCEEDING = {
    "nothing": {"create", "append", "repeat", "overwrite"},
    "parquet": {"append", "repeat", "overwrite"},
    "csv": {"overwrite"},
    "delta": set(),
    "iceberg": set(),
    "the data": set(),
    "the model": set(),
}


@pytest.fixture(scope="module")
def model():
    return fit(make_cohort())


@pytest.fixture(autouse=True)
def tonight(model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", store_uri())
    model.save("model")
    make_cohort(50, seed=1).to_parquet("patients.parquet")


def score(*flags):
    usual = ["--data=patients.parquet", "--model=model", "--output=out", "--engine=local"]
    return main(["score", *usual, *flags])


def files():
    return {file: file.read_bytes() for file in Path("out").rglob("*") if file.is_file()}


def lay_out(kind, model):
    """Returns the flags that make the job read it."""
    scores = Path("out/scores")
    old = model.transform(make_cohort(20)).assign(ite_batch="mon")
    if kind == "delta":
        pytest.importorskip("deltalake").write_deltalake(scores, old, partition_by=["ite_batch"])
    elif kind == "csv":
        write_frame(old, str(scores), format="csv")
    elif kind == "the model":
        model.save(scores)
        return ["--model=out/../out/scores"]
    elif kind != "nothing":
        write_frame(old, str(scores), partition_by=["ite_batch"])
    if kind == "iceberg":  # its mark alone: the real one needs Spark 3.5
        (scores / "metadata").mkdir()
        (scores / "metadata/v1.metadata.json").write_text("{}")
    if kind == "the data":
        Path("links").mkdir()
        Path("links/0.parquet").symlink_to(next(scores.rglob("*.parquet")).resolve())
        return ["--data=links", "--prefix=again"]
    return []


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("kind", SUCCEEDING)
def test_a_folder_gets_all_the_rows_or_is_untouched(kind, way, model):
    flags, earlier = lay_out(kind, model), files()
    status = score(*flags, *WAYS[way])
    if way in SUCCEEDING[kind]:
        kept = 20 if (kind, way) == ("parquet", "append") else 0
        assert (status, len(pd.read_parquet("out/scores"))) == (0, 50 + kept)
    else:
        assert (status, files()) == (2, earlier)


def test_neither_a_fit_nor_the_library_replaces_a_delta_table(model):
    lay_out("delta", model)
    earlier, roles = files(), ["--treatment=arm", "--treated=new", "--control=usual", "--outcome=y"]
    flags = ["--data=patients.parquet", "--output=out", "--engine=local", "--overwrite"]
    assert main(["fit", *flags, *roles]) == 2
    for place in ("out", "out/scores", "out/scores/ite_batch=mon"):
        with pytest.raises(HITSError, match="Delta"):
            write_frame(make_cohort(5), place, overwrite=True)
    assert files() == earlier


def test_events_may_share_a_folder_with_the_output_but_not_be_it():
    flags = ["cohort", "study.yaml", "--engine=local", "--overwrite"]
    Path("study.yaml").write_text("cohort: {arms: {a: [A], b: [B]}, outcome: [Y]}")
    events = events_of(user((9, "Y")), [(-400, "visit"), (0, "B"), (400, "visit")])
    write_frame(events, "meds/data")
    for _ in range(2):
        assert main([*flags, "--data=meds", "--output=meds"]) == 0
    Path("out").mkdir()
    Path("meds/data").rename("out/cohort")
    Path("meds/data").symlink_to("../out/cohort")
    assert main([*flags, "--data=meds", "--output=out"]) == 2
    assert len(read_frame("out/cohort")) == len(events)


# Forks a writer for each change to the disk, and kills it just before that change.
KILLER = """
import itertools, os, signal, sys
from pathlib import Path
from hits_spark.cli import output
from hits_spark.cli.config import Config
from hits_spark.files.atomic import staged_folder

def write(folder, way, text):
    whole = staged_folder(folder / "scores", overwrite=True)
    with whole if way == "library" else output.staged(folder) as stage:
        place = stage / {"library": "", "overwrite": "scores", "append": "batches/b=1"}[way]
        place.mkdir(parents=True, exist_ok=True)
        for name in "ab":
            (place / f"{name}.part").write_text(text)

def watch(event, _):
    if event in ("os.rename", "os.remove", "os.rmdir", "os.mkdir") and next(changes) == step:
        os.kill(os.getpid(), signal.SIGKILL)

for way in ("library", "overwrite", "append"):
    for step in itertools.count():
        folder, changes = Path(f"{way}{step}"), itertools.count()
        write(folder, way, "old")
        if not os.fork():
            sys.addaudithook(watch)
            write(folder, way, "new")
            os._exit(0)
        status = os.wait()[1]
        output.checked_folder(Config(output=str(folder)), [])  # as the next job begins
        print(way, *(part.read_text() for part in (folder / "scores").rglob("*.part")))
        if not status:
            break
"""


def test_a_kill_before_each_change_to_the_disk(request):
    script = f"import sys; sys.path.insert(0, {str(request.config.rootpath)!r})\n{KILLER}"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    ways = ("library", "overwrite", "append")
    expected = {f"{way} {text} {text}" for way in ways for text in ("old", "new")}
    assert (done.returncode, set(done.stdout.splitlines())) == (0, expected), done.stderr
