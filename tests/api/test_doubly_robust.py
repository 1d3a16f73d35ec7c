"""Doubly robust averages, the measures that clinicians quote, and groups."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

from hits_spark import HITSError, HITSWarning
from hits_spark.diagnostics.weighting import Weighting
from hits_spark.postestimation import nuisances
from hits_spark.report import examine
from tests.support import fit, make_cohort

ROBUST = {"estimator": "doubly_robust"}
FIGURES = ["estimate", "se"]


@pytest.fixture(scope="module")
def cohort():
    return make_cohort(1500)


@pytest.fixture(scope="module")
def model(cohort):
    return fit(cohort)


def folds_of(table):
    return pd.util.hash_array(table["id"].astype(str).to_numpy(object)) % np.uint64(5)


def test_unpenalised_it_matches_econml(cohort):
    dr = pytest.importorskip("econml.dr")
    from sklearn.linear_model import LinearRegression, LogisticRegression
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import FunctionTransformer

    by_arm = FunctionTransformer(lambda z: np.hstack([z, z[:, :-1] * z[:, -1:]]))
    folds = folds_of(cohort)
    learner = dr.LinearDRLearner(
        model_propensity=LogisticRegression(C=1e12, tol=1e-10),
        model_regression=make_pipeline(by_arm, LinearRegression()),
        cv=[(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in range(5)],
    ).fit(cohort["y"], 1 * (cohort["arm"] == "new"), W=cohort.filter(like="x"))
    theirs = learner.intercept__inference(1)
    ours = fit(cohort, penalty=0).average_effect(cohort, target="population", **ROBUST).iloc[0]
    assert ours.estimate == pytest.approx(theirs.point_estimate, abs=0.002 * ours.se)
    assert ours.se == pytest.approx(theirs.stderr, rel=1e-3)


def test_the_public_scores_are_cross_fitted(cohort):
    table = cohort.assign(y=1.0 * (cohort["y"] > 0), w=1 + cohort["id"] % 3)
    table.loc[np.random.default_rng(0).random(1500) < expit(table["x1"] - 2), "y"] = np.nan
    scores = fit(table, family="binomial", weight="w", penalty=0).doubly_robust_scores(table)
    x, held_out = sm.add_constant(table.filter(like="x")), folds_of(table) == 0
    treated, known = table["arm"] == "new", table["y"].notna()

    def predicted(response, among):
        rows = among & ~held_out
        glm = sm.GLM(
            1.0 * response[rows], x[rows], sm.families.Binomial(), var_weights=table["w"][rows]
        )
        return glm.fit().predict(x)

    expected, chance = predicted(table["y"], treated & known), predicted(treated, ~held_out)
    weight = treated / chance / predicted(known, treated)
    score = expected + (weight * (table["y"] - expected)).fillna(0)
    np.testing.assert_allclose(scores["dr_treated"][held_out], score[held_out], atol=0.01)


def test_weights_clusters_and_groups_are_a_regression_of_the_scores(cohort, engine):
    table = cohort.assign(w=1 + cohort["id"] % 3, site=cohort["id"] // 5, old=cohort["x1"] > 0)
    model = fit(table, weight="w", cluster="site")
    scores = model.doubly_robust_scores(table)
    groups = model.average_effect(engine.frame(table), by="old", target="population", **ROBUST)
    assert list(groups.columns) == list(model.average_effect(table, by="old").columns)
    for row, (_, part) in zip(groups.itertuples(), scores.groupby("old"), strict=True):
        theirs = sm.WLS(part["dr"], np.ones(len(part)), part["w"]).fit(
            cov_type="cluster", cov_kwds={"groups": part["site"]}
        )
        assert (row.estimate, row.se) == pytest.approx((theirs.params.iloc[0], theirs.bse.iloc[0]))
    assert groups.attrs["difference_p_value"] < 1e-10
    on_engine = engine.pandas(model.doubly_robust_scores(engine.frame(table))).sort_values("id")
    np.testing.assert_allclose(on_engine["dr"], scores["dr"], atol=1e-6)


def test_each_population_has_its_own_effect():
    rng = np.random.default_rng(0)
    table = make_cohort(12_000).assign(e=lambda t: expit(1.5 * t["x1"] - 1))
    treated, effect, e = rng.random(12_000) < table["e"], 1 + table["x1"], table["e"]
    y = 0.4 * table["x1"] ** 2 + treated * effect + rng.standard_normal(12_000)
    table = table.assign(arm=np.where(treated, "new", "usual"), y=y)
    model = fit(table, exclude="e")
    cases = [
        ({"over": "control"}, 1 - e),
        ({"over": "treated"}, e),
        ({"over": "overlap"}, e * (1 - e)),
        ({"trim": 0.2, "propensity": "e"}, e.between(0.2, 0.8)),
    ]
    for options, tilt in cases:
        row = model.average_effect(table, **ROBUST, **options).iloc[0]
        assert abs(row.estimate - np.average(effect, weights=tilt)) < 3 * row.se < 0.6, options
    assert row.patients == tilt.sum()
    with pytest.warns(HITSWarning, match="almost no chance"):
        model.average_effect(table, **ROBUST)


def test_weighting_balances_the_arms_and_shows_up_a_wrong_outcome_model():
    table = make_cohort(8000)
    table["y"] += np.where(table["arm"] == "new", 1, -1) * table["x0"] ** 2
    model = fit(table)
    weighting = Weighting.of(model, table)
    worst = weighting.balance.iloc[0]
    assert worst.feature == "x0" and abs(worst.after) < 0.05 < 0.4 < worst.before
    assert "disagrees with the outcome model's" in weighting.findings[0]
    assert "too few patients" in examine(fit(table[:40]), cohort=table[:40]).checks.refusal


def test_any_pair_of_three_arms_is_over_everyone():
    rng, table = np.random.default_rng(0), make_cohort(6000)
    arm = (np.outer(table["x0"], [0, 0.5, -0.5]) + rng.gumbel(size=(6000, 3))).argmax(axis=1)
    y = arm * (1 + table["x0"]) + 0.5 * table["x0"] ** 2 + rng.standard_normal(6000)
    table = table.assign(arm=arm, y=y)
    model = fit(table, treated=None, control=None, arms=[0, 1, 2])
    for pair in [(1, 0), (2, 0), (1, 2)]:
        row = model.pair(*pair).average_effect(table, **ROBUST).iloc[0]
        assert abs(row.estimate - np.subtract(*pair) * (1 + table["x0"].mean())) < 3 * row.se < 0.3


@settings(max_examples=4)
@given(
    seed=st.integers(0, 100), unit=st.sampled_from([1e-4, 1e5]), origin=st.sampled_from([0, 1e3])
)
def test_no_order_unit_or_origin_matters(seed, unit, origin):
    table = make_cohort(400, seed=seed)
    moved = table.assign(x0=(table["x0"] + origin) * unit).sample(frac=1, random_state=seed)
    first, second = (fit(t).average_effect(t, **ROBUST)[FIGURES] for t in (table, moved))
    np.testing.assert_allclose(first, second, rtol=1e-5)


def test_of_very_many_columns_the_confounders_are_among_the_candidates(monkeypatch):
    table = make_cohort(1500, 40)[::-1].iloc[:, ::-1]
    model = fit(table)
    with_all = model.average_effect(table, **ROBUST).iloc[0]
    monkeypatch.setattr(nuisances, "MOST_CANDIDATES", 5)
    with_few = model.average_effect(table, **ROBUST).iloc[0]
    assert 0 < abs(with_few.estimate - with_all.estimate) < 0.3 * with_all.se


def test_identical_patients_with_no_id_are_spread_over_the_folds(cohort):
    table = cohort[["arm"]].assign(y=1 * (cohort["y"] > 0), x=1 * (cohort["x0"] > 0))
    model = fit(table, id=None, family="binomial")
    robust, modelled = model.average_effect(table, **ROBUST).iloc[0], model.average_effect().iloc[0]
    assert robust.estimate == pytest.approx(modelled.estimate, abs=0.2 * modelled.se)
    assert not Weighting.of(model, table).disagrees


def test_the_quoted_measures_match_a_two_by_two_table(cohort):
    table = cohort[["id", "arm"]].assign(y=1 * (cohort["y"] > 1), x=cohort["id"] % 2)
    model = fit(table, family="binomial", higher_is_better=False)
    counts = pd.crosstab(table["arm"], table["y"]).loc[["new", "usual"], [1, 0]]
    theirs, risks = sm.stats.Table2x2(counts.to_numpy()), counts[1] / counts.sum(axis=1)
    for measures in (model.measures(), model.measures(table, **ROBUST)):
        np.testing.assert_allclose(measures["estimate"][:2], risks, atol=0.002)
        ratio = [theirs.riskratio, *theirs.riskratio_confint()]
        np.testing.assert_allclose(measures.loc["ratio"], ratio, rtol=0.01)
        needed, difference = measures.loc["number needed to treat"], measures.loc["difference"]
        assert needed.estimate == pytest.approx(1 / (risks["usual"] - risks["new"]), rel=0.01)
        assert needed.lower == pytest.approx(-1 / difference.lower) and needed.lower < needed.upper


def test_the_test_of_a_difference_between_groups_is_least_squares(cohort):
    table = cohort.assign(ward=cohort["id"] % 3)[["id", "arm", "y", "ward"]]
    table["y"] += 0.3 * (table["ward"] == 1) * (table["arm"] == "new")
    model = fit(table, categorical="ward", penalty=0, lam=0, correction="hc0")
    theirs = sm.OLS.from_formula("y ~ arm * C(ward)", table).fit(cov_type="HC0")
    expected = theirs.wald_test_terms(scalar=True).table.loc["arm:C(ward)", "pvalue"]
    ours = model.average_effect(table, by="ward").attrs["difference_p_value"]
    assert ours == pytest.approx(float(expected), rel=1e-4)


def test_groups_that_share_a_slope_are_one_test_of_it(cohort):
    table = cohort[["id", "arm", "y", "x3"]]
    model = fit(table, penalty=0, lam=0)
    slope = model.contrast({"x3": 1}).set_index("arm").loc["difference", "p_value"]
    assert model.average_effect(table, by="x3").attrs["difference_p_value"] == pytest.approx(slope)


def test_a_measurement_is_cut_at_quantiles_and_a_code_is_not(model, cohort, engine):
    table = cohort.assign(hospital=cohort["id"] % 30, bmi=cohort["x1"].where(cohort["id"] >= 100))
    frame = engine.frame(table)
    groups = model.average_effect(frame, by="bmi")
    assert groups["patients"].tolist() == pytest.approx([350] * 4 + [100], abs=1)
    assert groups["bmi"][0].startswith("up to -0.") and pd.isna(groups["bmi"][4])
    assert groups["estimate"][:4].is_monotonic_increasing
    assert len(model.average_effect(frame, by="hospital")) == 30
    assert len(model.average_effect(frame, by="hospital", quantiles=3)) == 3


def test_the_chance_of_the_wrong_arm_is_noticed(model, cohort):
    table = cohort.assign(e=expit(0.5 * cohort["x0"]), reversed=expit(-0.5 * cohort["x0"]))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model.average_effect(table, propensity="e", **ROBUST)
        model.pair("usual", "new").average_effect(table, propensity="reversed", **ROBUST)
    with pytest.warns(HITSWarning, match="does not fit who was treated"):
        model.average_effect(table, propensity="reversed", **ROBUST)


def test_what_cannot_be_averaged_is_refused(model, cohort):
    refusals = {
        "pass the cohort": {"patients": None},
        "need estimator='doubly_robust'": {"estimator": "outcome_model", "trim": 0.1},
        "estimator must be": {"estimator": "aipw"},
        "rows of 'x0' hold something else": {"propensity": "x0"},
        "leaves no patient": {"propensity": 0.1, "trim": 0.2},
        "too few patients": {"patients": cohort[cohort["arm"] == "new"]},
        "makes more than 1,000 groups": {"by": "x1", "quantiles": 0},
    }
    for message, options in refusals.items():
        with pytest.raises(HITSError, match=message):
            model.average_effect(**{"patients": cohort, **ROBUST} | options)
