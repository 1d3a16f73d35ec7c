"""The manual's examples run, its links lead somewhere, and its tables are current."""

import re
import shlex
import shutil
from pathlib import Path

import mlflow
import pytest
from causaldata import nhefs

from benchmarks.render import rendered
from hits_spark import HITS
from hits_spark.cli import main
from hits_spark.mlflow.store import using_store
from tests.mlflow.support import store_uri
from tests.support import make_cohort

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WITH_PYTHON = [page for page in PAGES if "```python" in page.read_text()]
ON_SPARK = [page for page in WITH_PYTHON if "spark.read" in page.read_text()]
SELF_CONTAINED = ("README.md", "tutorial.md", "data.md")


def patients(seed):
    table = make_cohort(400, seed=seed).rename(columns={"id": "patient_id", "y": "crp"})
    therapy = table.pop("arm").map({"new": "combination", "usual": "methotrexate"})
    return table.assign(therapy=therapy, sex=["F", "M"] * 200)


def run_examples(page, **given):
    names = {} if page.name in SELF_CONTAINED else assumed_names() | given
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)), names)
    return names


def assumed_names():
    """What the reader of a reference page is taken to have already."""
    cohort = patients(0)
    arms = {"treated": "combination", "control": "methotrexate"}
    model = HITS(treatment="therapy", outcome="crp", id="patient_id", **arms).fit(cohort)
    rows = cohort.filter(like="x").drop(columns="sex").to_numpy()
    names = {"model": model, "cohort": cohort, "held_out": patients(1), "reference": cohort}
    names |= {"north": cohort, "south": patients(2), "lam": 0.1, "tau": 3.0}
    return names | {"rows": rows, "gram": rows.T @ rows / len(rows), "loadings": rows[:3]}


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", sorted({*WITH_PYTHON} - {*ON_SPARK}), ids=lambda page: page.name)
def test_examples_run(page):
    run_examples(page)


@pytest.mark.parametrize("page", ON_SPARK, ids=lambda page: page.name)
def test_examples_on_spark_write_every_patients_scores(page, spark, tmp_path):
    frame = spark.createDataFrame(patients(0))
    frame.createOrReplaceTempView("patients")
    frame.write.parquet(f"{tmp_path}/arrivals")
    with using_store(store_uri()):
        names = run_examples(page, spark=spark, cohort=frame, patients=frame, folder=tmp_path)
    if "stream" in names:
        names["stream"].processAllAvailable()
        names["stream"].stop()
    assert spark.read.parquet(f"{tmp_path}/scores").where("ite is not null").count() == 400


def test_commands_run(tmp_path):
    shutil.copytree(ROOT / "conf", "conf")
    own = make_cohort().rename(columns={"id": "patient_id", "arm": "therapy", "y": "crp"})
    own.assign(visit_after=own["crp"] > 0).to_csv("cohort.csv", index=False)
    nhefs.load_pandas().data.sample(1000, random_state=0).to_parquet("later.parquet")
    pages = ["README.md", "docs/tutorial.md", "docs/report.md", "docs/evaluation.md"]
    text = "".join((ROOT / page).read_text() for page in pages).replace("\\\n", "")
    commands = re.findall(r"^hits (.*)", text, re.MULTILINE)
    store = f"sqlite:///{tmp_path}/store.db"
    for command in commands:
        flags = ["--engine", "local", "--tracking-uri", store]
        assert main([*shlex.split(command, comments=True), *flags]) == 0, command
    client = mlflow.MlflowClient(store)
    runs = client.search_runs([client.get_experiment_by_name("hits").experiment_id])
    assert len(runs) == len(commands) > 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w\- ]", "", h.lower()).replace(" ", "-") for h in headings
            ]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_generated_tables_are_current(page):
    assert rendered(page.read_text()) == page.read_text(), "run make docs"
