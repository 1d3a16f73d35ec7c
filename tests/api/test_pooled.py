"""The pooled effect, the choice, and what drives them, as a user meets them."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit

from hits_spark import HITS, HITSError, HITSModel, HITSWarning, SharedEncoding
from tests.api import saved_kinds
from tests.support import ROLES, fit, make_cohort

ADDED = ["ite_pooled", "ite_pooled_se", "ite_pooled_lower", "ite_pooled_upper"]
ADDED += ["ite_chance_better", "ite_choice"]
FORMAT_1 = Path(__file__).parents[1] / "data" / "models" / "v1"


@pytest.fixture(scope="module")
def cohort():
    return make_cohort(1500, p=12)


@pytest.fixture(scope="module")
def model(cohort):
    return fit(cohort)


def test_the_option_only_adds_its_columns(model, cohort):
    plain, scores = model.transform(cohort), model.transform(cohort, pooled=True)
    assert list(scores.columns) == [*plain.columns, *ADDED]
    pd.testing.assert_frame_equal(scores[plain.columns], plain)
    truth = 1 + cohort["x1"]
    assert (scores["ite_pooled"] - truth).std() < 0.6 * (scores["ite"] - truth).std()


@pytest.mark.parametrize(("higher", "margin"), [(True, 0), (True, 1.0), (False, 0.5)])
def test_the_choice_and_its_chance_follow_the_direction_and_the_margin(
    model, cohort, higher, margin
):
    scores = model.with_direction(higher_is_better=higher).transform(
        cohort, margin=margin, pooled=True
    )
    lead = (1 if higher else -1) * (1 + cohort["x1"]) - margin
    treats, clear = scores["ite_choice"] == "new", lead.abs() > 0.3
    assert set(scores["ite_choice"]) == {"new", "usual"}
    assert (treats == (lead > 0))[clear].all()
    assert (treats == (scores["ite_chance_better"] > 0.5)).all()


def test_only_an_unsupported_patient_has_no_choice(cohort):
    model = fit(cohort.assign(ward=["a", "b"] * 750))
    patients = cohort.head(3).assign(ward=["a", "new ward", "a"], x0=[0, 0, np.inf])
    scores = model.transform(patients, pooled=True)
    assert list(scores["ite_status"]) == ["ok", "unsupported", "invalid"]
    assert scores["ite_choice"][0] in model.arms and scores["ite_choice"][1] == "inconclusive"
    assert scores.loc[2, ADDED].isna().all()


@pytest.mark.parametrize("family", ["binomial", "gaussian"])
def test_a_choice_for_an_event_needs_a_stated_direction(cohort, family):
    events = cohort.assign(y=(cohort["y"] > 0.5) * 1)
    model = fit(events, family=family)
    with pytest.raises(HITSError, match="good or bad"):
        model.transform(events, pooled=True)
    scores = model.with_direction(higher_is_better=True).transform(events, pooled=True)
    assert (scores["ite_choice"] == "new").mean() > 0.7


def test_of_several_arms_the_choice_is_the_best_of_all(cohort):
    arm = np.array(["usual", "new", "other"])[cohort["id"] % 3]
    gains = pd.DataFrame({"usual": 0.0, "new": cohort["x1"], "other": -cohort["x1"] - 0.5})
    noise = np.random.default_rng(0).normal(0, 0.5, len(cohort))
    frame = cohort.assign(arm=arm, y=gains.to_numpy()[np.arange(1500), cohort["id"] % 3] + noise)
    model = fit(frame, arms=list(gains))
    scores = model.transform(frame, pooled=True)
    assert (scores["ite_choice"] == gains.idxmax(axis=1)).mean() > 0.9
    swapped = model.pair("usual", "new").transform(frame, pooled=True)
    assert swapped["ite_choice"].equals(scores["ite_choice"])
    np.testing.assert_allclose(swapped["ite_pooled"], -scores["ite_pooled"])


@pytest.mark.parametrize("options", [{}, {"outcome": "event", "family": "binomial"}])
def test_engines_and_partitions_agree(spark, cohort, options):
    frame = cohort.assign(event=(cohort["y"] > 0.5) * 1)
    options = options | {"features": ["x0", "x1", "x2", "x3"], "higher_is_better": True}
    expected = fit(frame, **options).transform(frame, pooled=True)
    spread = spark.createDataFrame(frame).repartition(3)
    scores = fit(spread, **options).transform(spread, pooled=True).toPandas()
    scores = scores.sort_values("id", ignore_index=True)
    pd.testing.assert_frame_equal(scores[ADDED], expected[ADDED], check_dtype=False, atol=1e-5)


def test_a_saved_model_is_never_sampled_again(cohort, tmp_path, monkeypatch):
    model = fit(cohort)
    model.save(tmp_path / "model")
    monkeypatch.delattr("hits_spark.api.model.pool_arms")
    scores = HITSModel.load(tmp_path / "model").transform(cohort, pooled=True)
    pd.testing.assert_frame_equal(scores, model.transform(cohort, pooled=True))


@pytest.mark.parametrize("kind", saved_kinds.MODELS)
def test_every_kind_of_model_of_format_1_can_be_pooled(kind):
    model, table = HITSModel.load(FORMAT_1 / kind / "model"), saved_kinds.cohort()
    scores, average = model.transform(table, pooled=True), model.average_effect().iloc[0]
    weights = table["w"] if model.estimator.weight else None
    assert (
        abs(np.average(scores["ite_pooled"], weights=weights) - average.estimate) < 0.3 * average.se
    )
    assert (scores["ite_pooled_se"] > 0).all()
    assert np.corrcoef(scores["ite_pooled"], scores["ite"])[0, 1] > 0.5


def test_sites_pool_as_their_rows_would(cohort):
    study = HITS(**ROLES, variance="model")
    shared = SharedEncoding.learn(study, cohort)
    summed = (shared.moments(cohort[:700], "north") + shared.moments(cohort[700:], "south")).fit()
    scores, expected = (m.transform(cohort, pooled=True) for m in (summed, study.fit(cohort)))
    pd.testing.assert_frame_equal(scores[ADDED], expected[ADDED], atol=1e-5)


def test_chains_that_disagree_are_warned_of(model, cohort):
    doubtful = replace(model, posterior=replace(model.pooled_fit(), monte_carlo_error=0.5))
    with pytest.warns(HITSWarning, match="chains disagree"):
        doubtful.transform(cohort, pooled=True)


def test_importance_has_a_row_for_each_feature(cohort):
    ward = np.array(["a", "b", "c"])[cohort["id"] % 3]
    frame = cohort.assign(ward=ward, x1=10 * cohort["x1"], x5=cohort["x5"].mask(cohort["id"] < 99))
    frame["y"] += (frame["arm"] == "new") * (ward == "c") * 1.5
    table = fit(frame).importance().set_index("feature")
    assert list(table.index[:2]) == ["x1", "ward"] and len(table) == 13
    np.testing.assert_allclose(table["spread"][:2], [1, 1.5 * np.sqrt(2 / 9)], atol=0.12)
    assert table["slope"]["x1"] == pytest.approx(0.1, abs=0.012)
    assert np.isnan(table["slope"]["ward"]) and table["importance"].sum() == pytest.approx(1)
    assert list(table["chance_modifies"] > 0.5) == [True] * 2 + [False] * 11


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_the_pooled_explanation_sums_to_the_pooled_effect(cohort, family):
    frame = cohort if family == "gaussian" else cohort.assign(y=(cohort["y"] > 0.5) * 1)
    model, patient = fit(frame, family=family, higher_is_better=True), frame.head(1).assign(x1=-2.0)
    table = model.explain(patient, pooled=True)
    effect = model.transform(patient, pooled=True)["ite_pooled"][0]
    assert table["contribution"].sum() == pytest.approx(effect, abs=1e-6)
    assert table["feature"][1] == "x1"


def test_the_projection_is_that_of_least_squares(cohort):
    frame = cohort.assign(x3=5 + cohort["x3"] + cohort["x1"], ward=["a", "a", "b"] * 500)
    model = fit(frame, penalty=0, lam=0)
    effects = model.transform(frame)
    expected = smf.ols("ite ~ x3 + ward", effects).fit().params[["Intercept", "x3", "ward[T.b]"]]
    table = model.best_linear_projection(["x3", "ward"])
    assert list(table["feature"]) == ["(intercept)", "x3", "ward=b"]
    np.testing.assert_allclose(table["estimate"], expected, atol=1e-8)
    over_rows = model.best_linear_projection(["x3", "ward"], frame)
    np.testing.assert_allclose(over_rows[["estimate", "se"]], table[["estimate", "se"]], atol=1e-8)
    everything = model.best_linear_projection(model.encoding.inputs["numbers"] + ["ward"])
    differences = model.coefficients().query("arm == 'difference'")
    np.testing.assert_allclose(everything["se"], differences["se"], rtol=1e-6)
    with pytest.raises(HITSError, match="follows from the others"):
        fit(frame.assign(copy=2 * frame["x3"])).best_linear_projection(["x3", "copy"])


@pytest.mark.parametrize(("family", "n", "p"), [("gaussian", 160, 60), ("binomial", 800, 5)])
def test_the_projections_interval_covers(family, n, p):
    covered = []
    for seed in range(40):
        frame, rng = make_cohort(n, p, seed), np.random.default_rng(seed + 1000)
        frame["x3"] += frame["x1"]
        truth = 1 + frame["x1"]
        if family == "binomial":
            control, treated = expit(frame["x0"] - 1), expit(frame["x0"] - 1 + truth)
            frame["y"] = (rng.random(n) < control.where(frame["arm"] == "usual", treated)) * 1
            truth = treated - control
        table = fit(frame, family=family).best_linear_projection("x3", frame)
        true = np.polyfit(frame["x3"], truth, 1)[::-1]
        covered.append((table["lower"] < true) & (true < table["upper"]))
    assert 0.9 <= np.mean(covered) < 1


def test_a_binary_projection_names_its_scale(cohort):
    frame = cohort.assign(y=(cohort["y"] > 0.5) * 1)
    model = fit(frame, family="binomial")
    assert set(model.best_linear_projection("x1")["scale"]) == {"log odds ratio"}
    assert set(model.best_linear_projection("x1", frame)["scale"]) == {"difference"}


def test_nine_in_ten_of_actg_175_get_combination_therapy(cohorts):
    trial = pd.read_csv(cohorts / "actg175" / "ACTG175.csv")
    features = (
        "age wtkg hemo homo drugs karnof oprior z30 preanti race gender strat symptom cd40 cd80"
    )
    model = HITS(treatment="treat", outcome="cd420", features=features.split()).fit(trial)
    assert (model.transform(trial, pooled=True)["ite_choice"] == "1").mean() >= 0.9
    assert "give everyone treat = 1" in model.overview().verdict()
