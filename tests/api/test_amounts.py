"""Counts and costs: the Poisson family, and the ratio of a logged outcome."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st

from hits_spark import HITS, HITSError, HITSModel
from hits_spark.evaluation import evaluate
from hits_spark.policy import learn_rule
from hits_spark.report import write_report
from hits_spark.simulation import outcomes
from hits_spark.simulation.studies import fit, table_of
from tests.support import assert_same_effects

RATE = {"family": "poisson", "exposure": "years"}
FEATURES = [f"x{k}" for k in range(10)]


def counts(size=3000, seed=0):
    return outcomes.amounts(np.random.default_rng(seed), costs=False, size=size)


@pytest.mark.parametrize("cluster", [None, "site"])
def test_unpenalised_it_is_poisson_regression_with_a_sandwich(cluster):
    table = counts()[0].assign(site=np.arange(3000) // 10)
    model = fit(
        table, **RATE, features=FEATURES, cluster=cluster, penalty=0, lam=0, correction="hc0"
    )
    for arm, members in table.groupby("arm"):
        x, family = sm.add_constant(members[FEATURES]), sm.families.Poisson()
        groups = {"groups": members["site"] if cluster else members.index, "use_correction": False}
        theirs = sm.GLM(members["y"], x, family, exposure=members["years"]).fit(
            cov_type="cluster", cov_kwds=groups
        )
        ours = model.coefficients().query(f"arm == '{arm}'")
        np.testing.assert_allclose(
            ours[["estimate", "se"]].T, [theirs.params, theirs.bse], atol=1e-6
        )
        rates = model.expected_outcome(members, arm)["expected"]
        np.testing.assert_allclose(rates, theirs.fittedvalues / members["years"], rtol=1e-6)


@pytest.mark.parametrize("estimator", ["outcome_model", "doubly_robust"])
def test_the_average_is_for_one_unit_of_exposure_however_long_patients_are_followed(estimator):
    """The sicker and the treated are followed for less long, and a tenth have no count."""
    rng = np.random.default_rng(0)
    x, score, arm = outcomes.prognosis(rng, 20_000, 0.6, 0.5)
    rates, years = np.outer(np.exp(score), [1, 0.6]), rng.exponential(np.exp(-x[:, 0] - arm)) + 0.01
    table = table_of(x, arm, rng.poisson(outcomes.own(rates, arm) * years)).assign(years=years)
    table["y"] = table["y"].mask(rng.random(20_000) < 0.1)
    found = fit(table, **RATE).measures(table, estimator=estimator)
    np.testing.assert_allclose(found["estimate"][:2], rates.mean(axis=0)[::-1], rtol=0.06)
    assert found.loc["ratio", "lower"] < 0.6 < found.loc["ratio", "upper"] < 0.7


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.sampled_from([1e-6, 1, 1e7]), st.sampled_from([1 / 365, 12, 365]))
def test_no_unit_of_money_or_time_changes_the_answer(money, time):
    table = counts(1500)[0].assign(id=range(1500))

    def answers(table):
        model = fit(table, **RATE, id="id")
        robust = model.average_effect(table, estimator="doubly_robust")[["estimate", "se"]]
        scores = model.transform(table[:20], pooled=True)[["ite", "ite_se", "ite_pooled"]]
        return np.append(robust, scores)

    changed = answers(table.assign(y=table["y"] * money, years=table["years"] * time))
    np.testing.assert_allclose(changed * time / money, answers(table), rtol=2e-3, atol=1e-3)


def test_a_drug_that_helps_everyone_is_denied_to_nobody():
    table, rates = counts(10_000)
    model = fit(table, **RATE)
    scores, effect = model.transform(table, pooled=True, details=True), np.diff(rates)[:, 0]
    assert (scores["ite_choice"] == "1").all() and not model.overview().decision.depends
    assert np.sqrt(np.mean((scores["ite_pooled"] - effect) ** 2)) < effect.std() / 3
    assert scores["ite_rate_ratio"].median() == pytest.approx(0.6, abs=0.04)


def test_no_arm_is_advised_until_the_direction_is_stated():
    table, _ = counts()
    model = HITS(treatment="arm", outcome="y", **RATE).fit(table)
    assert [each.code for each in model.summary.warnings] == ["direction-unknown"]
    assert set(model.transform(table, pooled=True)["ite_choice"]) == {"inconclusive"}
    assert "y per unit of years" in model.with_direction(event_is="bad").overview().verdict()


@pytest.mark.platform
def test_spark_and_a_saved_model_give_the_same_answers(spark, tmp_path):
    table = counts(1500)[0].assign(site=np.arange(1500) // 10, w=1 + np.arange(1500) % 3)
    table.loc[::4, "arm"] = 2
    study = RATE | {"arms": [0, 1, 2], "cluster": "site", "weight": "w"}
    ours, frame = fit(table, **study), spark.createDataFrame(table)
    fit(frame, **study).save(tmp_path / "model")
    theirs = HITSModel.load(tmp_path / "model")
    assert_same_effects(theirs.transform(frame).toPandas(), ours.transform(table))
    found, expected = (
        m.measures(t, estimator="doubly_robust") for m, t in ((theirs, frame), (ours, table))
    )
    pd.testing.assert_frame_equal(found, expected, rtol=1e-6)


def test_expand_a_rule_its_evaluation_and_the_report(tmp_path):
    (table, _), (later, rates) = counts(8000), counts(4000, seed=1)
    model = fit(table, **RATE, expand=["splines", "interactions"])
    assert not model.encoding.terms  # a search on the counts themselves would find many
    given = learn_rule(model, table, cost=0.5).transform(later)["rule"] == "1"
    assert rates[given, 0].mean() > 1.5 * rates[~given, 0].mean()
    assert evaluate(model, later).metrics()["toc_area_lower"] > 0
    write_report(model, tmp_path / "report.html", cohort=table)
    assert "Ratio of the means" in (tmp_path / "report.html").read_text()
    bent = table.assign(
        y=np.random.default_rng(0).poisson(table["years"] * np.exp(abs(table["x0"])))
    )
    assert fit(bent, **RATE, expand=["splines"]).encoding.terms


def test_a_row_with_no_usable_exposure_is_counted_and_left_out():
    table, _ = counts()
    table.loc[:3, "years"] = [0, -1, np.nan, np.inf]
    model = fit(table, **RATE)
    assert len(model.summary.reasons) == 4 and model.summary.left_out == {"no usable outcome": 4}
    pd.testing.assert_frame_equal(model.measures(), fit(table[4:], **RATE).measures())


@pytest.mark.parametrize(
    ("options", "outcome", "cause"),
    [
        ({}, lambda y: y - 1, "needs an outcome of zero or more"),
        ({}, lambda y: 1 * (y.index < 6), "Widen the cohort"),
        ({"log1p": "y"}, abs, "takes logarithms itself"),
        ({"observed": "x0", "horizon": 1}, abs, "is for family='hazard'"),
    ],
)
def test_what_cannot_be_fitted_is_refused(options, outcome, cause):
    table, _ = counts()
    with pytest.raises(HITSError, match=cause):
        fit(table.assign(y=outcome(table["y"])), **RATE, **options)


@pytest.mark.parametrize("unit", [1, 1000])
def test_the_ratio_of_a_logged_outcome_is_that_of_geometric_means(unit):
    rng, arm = np.random.default_rng(0), np.arange(4000) % 2
    costs = 5000 * np.exp(rng.standard_normal(4000)) / 2**arm / unit
    ratio = fit(table_of(np.ones((4000, 1)), arm, costs), log="y").measures().loc["ratio"]
    assert ratio.estimate == pytest.approx(np.exp(np.log(costs[1::2] / costs[::2]).mean()))
    assert 0.45 < ratio.lower < 0.5 < ratio.upper < 0.55
