"""One set of nuisance models serves every result, so that no two can disagree."""

import logging
from collections import Counter

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy.special import expit

from hits_spark import HITS, discoveries
from hits_spark.cli import main
from hits_spark.evaluation import evaluate
from hits_spark.policy import learn_rule
from hits_spark.report import examine
from tests.support import ROLES, fit, make_cohort

FIGURES = ["estimate", "se", "lower", "upper"]


def with_missing_outcomes(seed, n=6000):
    """The effect is 0.2 + x1, and a third of the outcomes are missing, most where it is large."""
    rng, table = np.random.default_rng([seed, 1]), make_cohort(n, seed=seed)
    y = table["x0"] + (table["arm"] == "new") * (0.2 + table["x1"]) + rng.standard_normal(n)
    return table.assign(y=y.mask(rng.random(n) < expit(1.5 * table["x1"] - 1)))


def censored(seed, n=2000):
    rng, table = np.random.default_rng([seed, 1]), make_cohort(n, seed=seed)
    time = rng.exponential(np.exp(table["y"] / 3))
    leaves = rng.exponential(3 * np.exp(table["x0"] / 2))
    return table.assign(y=np.minimum(time, leaves), seen=1 * (time < leaves))


def test_with_missing_outcomes_the_evaluation_finds_the_true_average():
    model, held_out = fit(with_missing_outcomes(0)), with_missing_outcomes(1)
    found = evaluate(model, held_out)
    average, values = found.average.iloc[0], found.policies["estimate"]
    assert held_out["x1"][held_out["y"].notna()].mean() < -0.3  # so those who are seen are harmed
    assert abs(average.estimate - 0.2) < 3 * average.se and average.lower > 0
    assert values["treat everyone"] - values["treat no one"] == pytest.approx(average.estimate)


def three_arms(seed):
    return make_cohort(1500, seed=seed).assign(
        arm=lambda t: t["arm"].mask(t["id"] % 4 == 0, "other")
    )


def clustered(seed):
    return make_cohort(1500, seed=seed).assign(
        site=lambda t: t["id"] // 5, w=lambda t: 1 + t["id"] % 3
    )


@pytest.mark.parametrize(
    ("draw", "study", "known"),
    [
        (with_missing_outcomes, {}, {}),
        (lambda seed: make_cohort(seed=seed), {"id": None, "exclude": "id"}, {"propensity": 0.5}),
        (censored, {"observed": "seen", "horizon": 1, "family": "binomial"}, {}),
        (censored, {"observed": "seen", "horizon": 1, "censoring": "features"}, {}),
        (clustered, {"cluster": "site", "weight": "w"}, {}),
        (three_arms, {"arms": ["usual", "new", "other"]}, {}),
    ],
)
def test_evaluate_and_average_effect_give_the_same_average(draw, study, known):
    model, table = fit(draw(0), **study, event_is="bad"), draw(1)
    average = model.average_effect(table, estimator="doubly_robust", target="population", **known)
    found = evaluate(model, table, **known)
    pd.testing.assert_frame_equal(found.average[FIGURES], average[FIGURES], rtol=1e-9)
    if len(model.arms) == 2:
        everyone, no_one = found.policies["estimate"][:2]
        assert everyone - no_one == pytest.approx(average["estimate"][0])


def test_under_cross_fitting_the_average_is_still_the_whole_tables():
    table = with_missing_outcomes(0, 2000)
    found = evaluate(HITS(**ROLES), table, folds=3)
    average = fit(table).average_effect(table, estimator="doubly_robust", target="population")
    pd.testing.assert_frame_equal(
        found.average[FIGURES[:2]], average[FIGURES[:2]], atol=0.05 * average["se"][0]
    )


def test_a_small_held_out_table_is_evaluated_and_called_rough():
    table = make_cohort(200, seed=1)
    table = pd.concat([table[table["arm"] == "new"][:12], table[table["arm"] == "usual"]])
    found = evaluate(fit(make_cohort()), table)
    assert found.patients == len(table) and np.isfinite(found.average[FIGURES]).all().all()
    assert "few-held-out" in [each.code for each in found.warnings]


@pytest.mark.parametrize("censoring", ["arm", "features"])
def test_a_run_fits_each_nuisance_model_once(censoring, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    censored(0).to_parquet("cohort.parquet")
    passes, log = [], logging.getLogger("hits_spark")
    monkeypatch.setattr(log, "filters", [lambda record: passes.append(record.getMessage()) or True])
    flags = (
        "--data cohort.parquet --treatment arm --treated new --control usual --outcome y --id id "
        f"--observed seen --horizon 1 --family binomial --event-is bad --censoring {censoring} "
        f"--engine local --tracking-uri sqlite:///{tmp_path}/store.db --overwrite --output out"
    )

    def counted(command):
        passes.clear()
        assert main(f"{command} {flags}".split()) == 0
        return Counter(each.partition(" (pass")[0] for each in passes if " (pass" in each)

    alone, run = counted("fit"), counted("run --pooled --rule --estimator doubly_robust --by x1")
    assert run["Choosing the confounders"] == 1 and run["Averaging"] == 2
    for purpose in ("Estimating the censoring", "Taking a Newton step"):
        assert run[purpose] == alone[purpose] > 0
    assert censoring == "features" or alone["Estimating the censoring"] == 1


def test_the_report_shows_one_balance_for_a_column_far_from_zero():
    table = make_cohort(2000)
    arms = table.groupby("arm")["x0"]
    expected = (arms.mean()["new"] - arms.mean()["usual"]) / np.sqrt(arms.var(ddof=0).mean())
    table["x0"] += 1e9
    found = examine(fit(table), cohort=table)
    weighted = found.checks.weighting.balance.set_index("feature").loc["x0"]
    assert found.balance.set_index("feature")["difference"]["x0"] == pytest.approx(
        expected, abs=1e-5
    )
    assert weighted.before == pytest.approx(expected, abs=1e-5) and abs(weighted.after) < 0.05


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas])
def test_every_call_that_adds_columns_returns_the_kind_that_it_was_given(convert):
    table = make_cohort()
    model = fit(table)
    calls = {
        "rule": learn_rule(model, table, cost=1).transform,
        "dr": model.doubly_robust_scores,
        "expected": model.expected_outcome,
        "ite_discovery": lambda frame: discoveries(model.transform(frame)),
    }
    for column, call in calls.items():
        given = convert(table)
        result = call(given)
        assert type(result) is type(given)
        assert list(result.to_pandas()[column]) == list(call(table)[column])


def test_the_sentence_on_subgroups_follows_alpha():
    table = make_cohort().assign(ward=lambda t: t["x3"] > 0)
    model = fit(table, exclude="ward")
    p = model.average_effect(table, by="ward").attrs["difference_p_value"]
    assert 0.05 < p < 0.5
    for alpha, words in [(0.05, "is no clear evidence"), (0.5, "is evidence")]:
        assert words in examine(model, cohort=table, by="ward", alpha=alpha).group_tests[0]
