"""A cohort with a horizon, from raw events that all end on one date, through the command."""

from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
import pytest

from hits_spark import HITSModel
from hits_spark.cli import main
from hits_spark.cohorts import untreated_patients
from hits_spark.mlflow.store import using_store
from tests.mlflow.support import assert_same_scores, last_run, store_uri

pytestmark = pytest.mark.platform
STUDY = """
cohort: {source: events.parquet, arms: {new: [A], old: [B]}, outcome: [bleed]}
horizon: 730
event_is: bad
details: true
"""
RISKS = -np.expm1(-0.2 * np.array([0.6, 1]))


@pytest.fixture(autouse=True)
def events(tmp_path, monkeypatch):
    """Entry is over five years, in which the new drug's share grows."""
    monkeypatch.chdir(tmp_path)
    rng, ids = np.random.default_rng(0), np.arange(8000)
    entry = rng.integers(1825, size=8000)
    new = rng.logistic(size=8000) < entry / 730 - 1.25
    bleeds = entry + np.ceil(rng.exponential(3650 / 0.6**new)).astype(int)
    days = entry - 400, entry, bleeds, np.full(8000, 1825)
    codes = "visit", np.where(new, "A", "B"), "bleed", "visit"
    records = pd.concat(
        pd.DataFrame({"subject_id": ids, "day": day, "code": code})
        for day, code in zip(days, codes, strict=True)
    ).query("day <= 1825")
    records["time"] = np.datetime64("2018-01-01") + records.pop("day").to_numpy()
    records.to_parquet("events.parquet", index=False)


def run(study):
    Path("study.yaml").write_text(study)
    flags = ["--engine=local", f"--tracking-uri={store_uri()}", "--experiment=horizon"]
    assert main(["run", "study.yaml", "--output=out", *flags]) == 0
    return HITSModel.load("out/model"), pd.read_parquet("out/scores")


def test_by_default_it_has_hazards_and_the_right_risks(capsys):
    model, scores = run(STUDY)
    measures, logged = model.measures(), last_run("horizon")
    np.testing.assert_allclose(measures["estimate"][:2], RISKS, atol=0.015)
    ratio = measures.loc["hazard_ratio"]
    assert ratio.lower < 0.6 < ratio.upper and not model.summary.warnings
    assert f"Hazard ratio, arm = new against old: {ratio.estimate:.3g}" in capsys.readouterr().out
    assert logged.data.metrics["hazard_ratio_upper"] == pytest.approx(ratio.upper)
    assert {"ite_odds_ratio", "ite_hazard_ratio"} <= set(scores)  # the first was there before
    with using_store(store_uri()):
        served = mlflow.pyfunc.load_model(f"runs:/{logged.info.run_id}/model")
    patients = untreated_patients(
        pd.read_parquet("events.parquet"), model, at="2020-01-01"
    ).patients
    assert_same_scores(served.predict(patients), model.transform(patients))


def test_a_study_that_names_its_family_keeps_it_and_is_warned():
    model, _ = run(STUDY + "family: binomial\n")
    assert [each.code for each in model.summary.warnings] == ["never-followed"]
    assert "high values of 'year'" in model.summary.warnings[0]
    assert model.measures().loc["control", "estimate"] > RISKS[1] + 0.03
