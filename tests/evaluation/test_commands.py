import json

import mlflow
import pytest

from hits_spark.cli import main
from hits_spark.policy import Rule
from tests.support import fit, make_cohort


@pytest.fixture
def hits(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    make_cohort(800).to_parquet("cohort.parquet")
    make_cohort(800, seed=1).to_parquet("later.parquet")
    fit(make_cohort(800)).save("out/model")
    common = f"--output out --engine local --tracking-uri sqlite:///{tmp_path}/store.db"
    return lambda line: main(f"{line} {common}".split())


def test_report_and_evaluate(hits, tmp_path, capsys):
    page, numbers = tmp_path / "out/report.html", tmp_path / "out/evaluation.json"
    assert hits("report") == 0
    assert hits("report --overwrite") == 0
    assert "without the cohort" in page.read_text()
    assert hits("report --data cohort.parquet") == 2
    assert hits("report --data cohort.parquet --overwrite") == 0
    assert "c-statistic" in page.read_text()

    assert hits("evaluate --data cohort.parquet") == 2
    assert "fitted on" in capsys.readouterr().err
    assert hits("evaluate --data later.parquet") == 0
    assert "There is evidence" in capsys.readouterr().out
    area = json.loads(numbers.read_text())["metrics"]["toc_area"]
    client = mlflow.MlflowClient(f"sqlite:///{tmp_path}/store.db")
    latest = client.search_runs([client.get_experiment_by_name("hits").experiment_id])[0]
    assert latest.data.metrics["evaluation/toc_area"] == area
    assert "model_uri" in latest.data.params
    assert latest.inputs.dataset_inputs[0].dataset.name.endswith("later.parquet")

    study = "--treatment arm --treated new --control usual --outcome y --id id"
    assert hits(f"evaluate --data cohort.parquet --folds 3 {study} --overwrite") == 0
    assert "2 of 3 folds" in (tmp_path / "out/evaluation.html").read_text()

    assert hits(f"fit --data later.parquet {study} --overwrite") == 0
    assert not list(tmp_path.glob("out/evaluation.*"))


def test_a_rule_is_printed_saved_logged_and_evaluated(hits, tmp_path, capsys):
    assert hits("rule --data cohort.parquet --depth 1 --cost 1 --rule-features x1,x2") == 0
    rule = Rule.load(tmp_path / "out/rule")
    assert "if x1 is at most" in repr(rule) and repr(rule) in capsys.readouterr().out
    assert (tmp_path / "out/rule.sql").read_text() == f"{rule.sql()}\n"
    client = mlflow.MlflowClient(f"sqlite:///{tmp_path}/store.db")
    (run,) = client.search_runs([client.get_experiment_by_name("hits").experiment_id])
    assert run.data.metrics["rule/gain/over usual"] == rule.gains["usual"].estimate
    assert repr(Rule.load(client.download_artifacts(run.info.run_id, "rule", tmp_path))) == repr(
        rule
    )
    assert hits("rule --data cohort.parquet") == 2

    assert hits("evaluate --data later.parquet --rule --pooled") == 0
    assert {"Following the rule", "Following the pooled"} <= {
        " ".join(line.split()[:3]) for line in capsys.readouterr().out.splitlines()
    }
    study = "--treatment arm --treated new --control usual --outcome y --id id"
    assert hits(f"evaluate --data cohort.parquet --folds 2 --rule {study} --overwrite") == 0
    assert "Follow the rule" in (tmp_path / "out/evaluation.html").read_text()
