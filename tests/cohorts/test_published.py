"""Public cohorts through the command, as their files lie, against published figures.

Those come from other estimators, so agreement is asked to about one standard error.
"""

import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from hits_spark import HITS, HITSModel
from hits_spark.cli import main

pytestmark = pytest.mark.cohorts
ROOT = Path(__file__).parents[2]
RHC_LATER = ["...1", "sadmdte", "dschdte", "dthdte", "lstctdte", "death", "t3d30"]
ACTG_LATER = "offtrt,cd496,r,cd820,cens,days"


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return f"sqlite:///{tmp_path_factory.mktemp('store')}/mlflow.db"


@pytest.fixture
def hits(engine, store, tmp_path, monkeypatch):
    """Runs the command, and returns the model and the scores."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, command="run", **flags):
        flags |= {
            "engine": "spark" if engine.spark else "local",
            "tracking_uri": store,
            "output": "result",
        }
        named = [f"--{name.replace('_', '-')}={value}" for name, value in flags.items()]
        assert main([command, *map(str, arguments), *named]) == 0
        scores = pd.read_parquet("result/scores") if command != "fit" else None
        return HITSModel.load("result/model"), scores

    return run


def assert_near(average, published, errors=1.0):
    assert abs(average["estimate"] - published) < errors * average["se"]


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_right_heart_catheterisation(hits, cohorts, family):
    path = cohorts / "rhc" / "rhc.csv"
    model, scores = hits(
        "--lower-is-better",
        data=path,
        id="ptid",
        treatment="swang1",
        treated="RHC",
        control="No RHC",
        outcome="dth30",
        event="Yes",
        exclude=",".join(RHC_LATER),
        family=family,
    )
    average = model.average_effect().iloc[0]
    assert len(scores) == 5735 and "00005" in set(scores["ptid"])
    assert model.crude_effect == pytest.approx(0.074, abs=5e-4)
    # How the mostly missing adld3p is handled moves least squares between 0.044 and 0.066.
    assert_near(average, 0.058, errors=1.1)

    table = pd.read_csv(path)
    x = pd.get_dummies(table.drop(columns=[*RHC_LATER, "swang1", "dth30", "ptid"]), dummy_na=True)
    x = np.column_stack([np.ones(5735), x.fillna(0), x.isna()]).astype(float)
    arms = [
        np.linalg.lstsq(x[own.index], own["dth30"] == "Yes", rcond=None)[0]
        for _, own in table.groupby("swang1")
    ]
    assert_near(average, (x @ (arms[1] - arms[0])).mean(), errors=0.1)


def test_actg_175(hits, cohorts):
    path = cohorts / "actg175" / "ACTG175.csv"
    model, scores = hits(
        data=path,
        id="pidnum",
        treatment="treat",
        outcome="cd420",
        where="age > 17",
        exclude=f"{ACTG_LATER},arms",
    )
    assert set(scores["ite_status"]) == {"ok"}
    assert_near(model.average_effect().iloc[0], 47.7)
    assert model.average_effect()["se"][0] == pytest.approx(5.2, abs=0.1)
    adults = scores[scores["age"] > 17]
    groups = model.average_effect(adults.assign(older=adults["age"] >= 30), by=["gender", "older"])
    assert_near(groups.iloc[1], 62.5)
    assert_near(groups.iloc[2], 45.6)


def test_actg_175_with_four_arms(hits, cohorts):
    path = cohorts / "actg175" / "ACTG175.csv"
    model, scores = hits(
        data=path,
        id="pidnum",
        treatment="arms",
        arms="0,1,2,3",
        outcome="cd420",
        exclude=f"{ACTG_LATER},treat",
    )
    # The arms were randomised, so the crude difference in the change from baseline is unbiased.
    change = (scores["cd420"] - scores["cd40"]).groupby(scores["arms"]).mean()
    for arm in (1, 2, 3):
        assert_near(model.pair(arm, 0).average_effect().iloc[0], change[arm] - change[0])
    assert scores["ite_best_arm"].mode()[0] == "1"


def test_more_genes_than_patients(hits, cohorts):
    path = cohorts / "breast_genes" / "Breast.csv.gz"
    model, scores = hits(
        data=path,
        id="",
        treatment="treat",
        treated=0.5,
        control=-0.5,
        outcome="time",
        exclude="status",
    )
    assert (len(scores), len(model.encoding.names)) == (614, 1689)
    solver_alone = replace(model, fitted=replace(model.fitted, support=None))
    genes = scores[model.encoding.names]
    assert set(solver_alone.transform(genes)["ite_status"]) <= {"ok", "relaxed"}
    # The arms are laboratory batches, so most patients lie where the other arm has nobody.
    arms = genes.groupby(scores["treat"])
    beyond = ((genes < arms.min().max()) | (genes > arms.max().min())).any(axis=1)
    unsupported = scores["ite_status"] == "unsupported"
    assert unsupported.mean() > 0.9 and beyond[unsupported].mean() > 0.95
    assert scores["ite"].mean() == pytest.approx(model.average_effect()["estimate"][0], abs=0.15)


def test_the_international_stroke_trial(hits, cohorts):
    path = cohorts / "ist" / "IST.csv.gz"
    baseline = [*pd.read_csv(path, nrows=0, encoding="latin1").columns[1:25], "COUNTRY"]
    Path("ist.yaml").write_text("event: [1, 2]\nmissing_values: {OCCODE: [0, 9]}\n")
    model, scores = hits(
        "ist.yaml",
        data=path,
        treatment="RXASP",
        treated="Y",
        control="N",
        outcome="OCCODE",
        family="binomial",
        cluster="HOSPNUM",
        features=",".join(baseline),
        encoding="cp1250",
    )
    average = model.average_effect().iloc[0]
    assert len(scores) == 19_435
    assert_near(average, -0.014, errors=0.5)
    assert average["se"] == pytest.approx(0.006, abs=5e-4)


def test_diabetes_from_its_config_file(hits, cohorts):
    path, config = cohorts / "diabetes130" / "diabetic_data.csv.gz", ROOT / "conf" / "diabetes.yaml"
    model, _ = hits(config, "--no-rule", command="fit", data=path)
    table = pd.read_csv(path, keep_default_na=False, dtype={f"diag_{i}": str for i in (1, 2, 3)})
    measured = table["A1Cresult"] != "None"
    assert list(model.summary.patients.values()) == [(~measured).sum(), measured.sum()]

    labels = table.filter(regex="^(race|age|payer|medical|admission|diag)").astype(str)
    labels = labels.apply(
        lambda column: column.where(column.map(column.value_counts()) > 500, "rare")
    )
    x = pd.get_dummies(labels, drop_first=True).join(
        np.log1p(table.filter(regex="number_(out|em|in)"))
    )
    x = x.assign(constant=1, measured=measured).astype(float)
    adjusted = sm.OLS((table["readmitted"] == "<30") * 1.0, x).fit(
        cov_type="cluster", cov_kwds={"groups": table["patient_nbr"]}
    )
    average = model.average_effect().iloc[0]
    assert_near(average, adjusted.params["measured"])
    assert 1 < average["se"] / adjusted.bse["measured"] < 1.3

    table.head(500).to_csv("some.csv", index=False)
    _, scores = hits(config, command="score", data="some.csv")
    assert (scores["ite_status"] == "ok").mean() > 0.95


def test_eunomia_through_the_omop_example(hits, cohorts):
    runpy.run_path(str(ROOT / "examples" / "omop_cohort.py"))["build"](
        cohorts / "eunomia", Path("out/omop")
    )
    model, scores = hits(ROOT / "conf" / "omop.yaml")
    counts = scores.groupby("drug")["bleeding"].agg(["size", "sum"])
    assert counts.to_numpy().tolist() == [[1844, 355], [850, 124]]
    # The Book of OHDSI's hazard ratio of 1.13, applied to the controls' risk.
    assert_near(model.average_effect().iloc[0], 0.13 * 124 / 850)
    assert any("Peptic ulcer" in name for name in model.encoding.names)


def test_expand_cuts_the_error_on_acic(engine, cohorts):
    covariates, cuts = pd.read_csv(cohorts / "acic2016" / "x.csv"), []
    for instance in (1, 6, 10):
        truth = pd.read_csv(cohorts / "acic2016" / f"zymu_{instance}.csv")
        frame = covariates.assign(z=truth["z"], y=np.where(truth["z"], truth["y1"], truth["y0"]))
        linear, curved = (
            HITS(treatment="z", outcome="y", expand=kinds).fit(engine.frame(frame)).transform(frame)
            for kinds in ((), ("splines", "interactions"))
        )
        errors = [scores["ite"] - (truth["mu1"] - truth["mu0"]) for scores in (linear, curved)]
        cuts.append(1 - np.linalg.norm(errors[1]) / np.linalg.norm(errors[0]))
        assert (errors[1].abs() < 1.96 * curved["ite_se"]).mean() > 0.85
    assert np.mean(cuts) > 0.4
