import json

import numpy as np
import pandas as pd
import pytest

from hits_spark import HITS, HITSError, HITSWarning
from hits_spark.core.inference.influence import InfluenceSums
from hits_spark.evaluation import evaluate, metrics, write_evaluation
from hits_spark.evaluation.metrics import QUANTILES, Cuts
from hits_spark.evaluation.run import cross_fit
from tests.support import ROLES, fit, make_cohort


@pytest.fixture(scope="module")
def model():
    return fit(make_cohort(1500))


@pytest.fixture(scope="module")
def held_out():
    return make_cohort(1500, seed=1)


def assert_same(found, expected, rtol=1e-6):
    found, expected = found.metrics(), expected.metrics()
    assert found.keys() == expected.keys()
    for name in found.keys() - {"patients"}:
        assert found[name] == pytest.approx(expected[name], rel=rtol, abs=1e-9), name


def test_metrics_match_econml_on_the_same_scores():
    validate = pytest.importorskip("econml.validate")
    rng = np.random.default_rng(0)
    training, predicted = rng.normal(1, 1, (2, 2000))
    effect = 0.7 * predicted + rng.normal(0, 3, 2000)
    tester = validate.DRTester(model_regression=None, model_propensity=None, cate=None)
    tester.n_treat, tester.treatments = 1, np.array([0, 1])
    tester.cate_preds_train_, tester.cate_preds_val_ = training[:, None], predicted[:, None]
    tester.dr_train_ = tester.dr_val_ = effect[:, None]
    tester.ate_val = effect.mean(keepdims=True)
    # EconML leaves out patients beyond the training range, so let it hold them all.
    training[[training.argmin(), training.argmax()]] = -99, 99

    cuts = Cuts(1, np.quantile(training, QUANTILES), np.quantile(training, [0.25, 0.5, 0.75]))
    terms = cuts.terms(predicted, np.outer(effect, [1, 0]), np.ones((2000, 1), bool))
    sums = InfluenceSums.of(terms, np.ones(2000), None)
    curves, areas = metrics.uplift(sums, 0.05)
    for name in ("toc", "qini"):
        theirs = tester.evaluate_uplift(percentiles=100 * QUANTILES, metric=name, n_bootstrap=2)
        ours = areas.loc[name, ["estimate", "se", "p_value"]].to_numpy(float)
        np.testing.assert_allclose(ours[:2], [theirs.params[0], theirs.errs[0]], rtol=1e-9)
        np.testing.assert_allclose(ours[2], theirs.pvals[0], rtol=1e-6)
        curve = curves.loc[curves["curve"] == name, ["estimate", "se"]]
        np.testing.assert_allclose(curve, theirs.curves[1][["value", "err"]], rtol=1e-9)
    theirs, ours = tester.evaluate_cal(n_groups=4), metrics.calibration(sums, 0.05)
    expected = theirs.plot_data_dict[1][["g_cate", "gate", "se_gate"]]
    np.testing.assert_allclose(ours[["predicted", "estimate", "se"]], expected, rtol=1e-9)
    assert metrics.calibration_r2(ours) == pytest.approx(theirs.cal_r_squared[0], rel=1e-9)


def test_policy_values_match_a_direct_calculation(model, held_out):
    found, scored = evaluate(model, held_out, propensity=0.5), model.transform(held_out)
    scores = model.doubly_robust_scores(held_out, propensity=0.5)
    control, treated = (
        expected + 2 * (held_out["arm"] == name) * (held_out["y"] - expected)
        for expected, name in zip(
            scores[["dr_expected_control", "dr_expected_treated"]].to_numpy().T,
            model.arms,
            strict=True,
        )
    )
    followed = np.where(scored["ite_recommendation"] == "new", treated, control)
    row = found.policies.loc["follow the recommendations"]
    assert (row.estimate, row.se) == pytest.approx((followed.mean(), followed.std() / 1500**0.5))
    gain, row = followed - treated, found.gains.loc["follow the recommendations", "treat everyone"]
    assert (row.estimate, row.se) == pytest.approx((gain.mean(), gain.std(ddof=0) / 1500**0.5))
    top = scored["ite"] >= scored["ite"].median()
    effect, middle = treated - control, found.curves.iloc[9]
    assert middle.estimate == pytest.approx(effect[top].mean() - effect.mean(), abs=0.01)


def test_the_truth_is_recovered_under_confounding(model, held_out):
    found = evaluate(model, held_out)
    # The effect is 1 + x1, so the top half gains E[x1 | x1 > 0] over the average.
    for row, truth in [(found.average.iloc[0], 1), (found.curves.iloc[9], np.sqrt(2 / np.pi))]:
        assert abs(row.estimate - truth) < 3 * row.se
    assert found.areas.loc["toc", "p_value"] < 1e-6
    assert found.calibration_r2 > 0.7


def test_lower_is_better_mirrors_the_outcome(model, held_out):
    training = make_cohort(1500)
    mirrored = fit(training.assign(y=-training["y"]), higher_is_better=False)
    found, plain = evaluate(mirrored, held_out.assign(y=-held_out["y"])), evaluate(model, held_out)
    pd.testing.assert_frame_equal(found.areas, plain.areas, rtol=1e-4)
    pd.testing.assert_frame_equal(found.gains, plain.gains, rtol=1e-4)
    np.testing.assert_allclose(found.calibration["estimate"], -plain.calibration["estimate"][::-1])


def test_a_repeated_patient_in_a_cluster_is_a_weight_and_no_new_evidence(held_out):
    model = fit(make_cohort(1500).assign(w=1.0), cluster="id", weight="w", penalty=0)
    weighted = held_out.assign(w=1.0 + (held_out["x1"] > 0) * 2)
    repeated = weighted.loc[weighted.index.repeat(weighted["w"].astype(int))].assign(w=1.0)
    found = evaluate(model, weighted, propensity=0.5)
    assert_same(evaluate(model, repeated, propensity=0.5), found)
    assert abs(found.average["estimate"][0] - 1.4) < 3 * found.average["se"][0]


def test_spark_agrees_with_pandas(spark):
    cohort = make_cohort(900).assign(site=lambda table: table["id"] // 3)
    estimator = HITS(**ROLES, cluster="site", variance="robust")
    found = evaluate(estimator, spark.createDataFrame(cohort), folds=2)
    assert_same(found, evaluate(estimator, cohort, folds=2), rtol=1e-4)


def test_cross_fitting_never_tests_on_a_cluster_that_it_trained_on():
    cohort = make_cohort(900).assign(site=lambda table: table["id"] // 3)
    splits = list(cross_fit(HITS(**ROLES, cluster="site"), cohort, 4))
    sites = [set(held_out["site"]) for *_, held_out in splits]
    assert len(set().union(*sites)) == sum(map(len, sites))
    for index, (model, *_) in enumerate(splits):
        assert model.summary.rows == 900 - 3 * sum(map(len, sites[index:]))
        assert "hits_fold" not in model.encoding.names


def test_a_binary_outcome_and_a_third_arm(tmp_path):
    cohort = make_cohort(4000).assign(y=lambda table: (table["y"] > 0.5) * 1)
    cohort.loc[::4, "arm"] = "other"
    model = fit(cohort[:2000], family="binomial", arms=["usual", "new", "other"])
    with pytest.warns(HITSWarning, match="500 rows are left out"):
        found = evaluate(model, cohort[2000:])
    assert found.patients == 1500
    assert found.areas.loc["qini", "p_value"] < 0.001
    write_evaluation(found, tmp_path / "page.html")
    assert (tmp_path / "page.html").read_text().count("<img") == 3


def censored_cohort(n, seed):
    """The risk by time 1 is 0.3, and 0.3 + 0.3 * x1 if treated. The treated leave sooner."""
    rng = np.random.default_rng([seed, 1])
    cohort = make_cohort(n, seed=seed).assign(x1=lambda table: 1.0 * (table["x1"] > 0))
    treated = cohort["arm"] == "new"
    event = rng.random(n) < 0.3 + 0.3 * treated * cohort["x1"]
    time, leaves = rng.random(n) + ~event, rng.exponential(np.where(treated, 1, 4))
    return cohort.assign(y=np.minimum(time, leaves), seen=time <= leaves)


def test_a_censored_outcome_is_evaluated_at_the_horizon(engine):
    training, held_out = censored_cohort(3000, 1), censored_cohort(12_000, 2)
    model = fit(training, observed="seen", horizon=1, family="binomial")
    found = evaluate(model, engine.frame(held_out))
    truths = [
        (found.average.iloc[0], 0.15),
        (found.policies.loc["treat everyone"], 0.45),
        (found.policies.loc["treat no one"], 0.3),
    ]
    for row, truth in truths:
        assert abs(row.estimate - truth) < 3 * row.se < 0.045
    assert found.areas.loc["toc", "p_value"] < 1e-6
    with pytest.raises(HITSError, match="fitted on"):
        evaluate(model, training)


def test_tied_predictions_rank_no_one(tmp_path):
    model = fit(make_cohort(600))
    same = make_cohort(400, seed=2).assign(**{f"x{i}": 0.0 for i in range(6)})
    found = evaluate(model, same)
    assert found.areas["estimate"].tolist() == [0, 0]
    assert "ranks no one" in repr(found)
    assert "NaN" not in found.to_json()
    assert "toc_area_p_value" not in json.loads(found.to_json())["metrics"]
    write_evaluation(found, tmp_path / "page.html")


def test_a_wrong_known_propensity_is_noticed(model, held_out):
    with pytest.warns(HITSWarning, match="`propensity` is 0.8"):
        evaluate(model, held_out, propensity=0.8)


def test_what_cannot_be_evaluated_is_refused(model, held_out):
    refusals = {
        "fitted on": lambda: evaluate(model, make_cohort(1500)),
        "Too few": lambda: evaluate(model, held_out[held_out["arm"] == "new"]),
        "too few for 4": lambda: evaluate(model, held_out[:60]),
        "tested as it is": lambda: evaluate(model, held_out, folds=3),
        "`id` or `cluster`": lambda: evaluate(HITS(**ROLES | {"id": None}), held_out),
        "no column 'y'": lambda: evaluate(model, held_out.drop(columns="y")),
    }
    for message, attempt in refusals.items():
        with pytest.raises(HITSError, match=message):
            attempt()


def test_the_pooled_choice_is_valued_on_request_and_a_loss_is_called_one(model, held_out):
    plain, pooled = (evaluate(model, held_out, propensity=0.5, pooled=on) for on in (False, True))
    assert list(pooled.policies.index) == [*plain.policies.index, "follow the pooled choice"]
    chosen = model.transform(held_out, pooled=True)["ite_choice"] == "new"
    assert pooled.policies["treated"].iloc[-1] == pytest.approx(chosen.mean())
    assert "Following the pooled choice gains" in repr(pooled)
    turned = evaluate(model, held_out.assign(y=-held_out["y"]), pooled=True)
    loss = -turned.gains.loc["follow the pooled choice", "treat no one"].estimate
    assert loss > 1 and "it loses 1." in repr(turned)[: repr(turned).index("Following its")]
