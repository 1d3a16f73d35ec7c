"""The linear fit and each patient's estimate, with the default penalty and `lam`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from tests.oracles import plain
from tests.oracles.tables import ARMS, ROLES, design_of, fit, fitted_arm, make_table

STUDIES = pytest.mark.parametrize(
    "options", [*ROLES.values(), {"method": "paper"}], ids=[*ROLES, "paper"]
)


@STUDIES
def test_each_arms_size_lasso_refit_noise_and_lam(options):
    table = make_table()
    model, oracle = fit(table, **options), plain.Linear(table, **options)
    for label, expected in zip(ARMS, oracle.arms, strict=True):
        arm = fitted_arm(model, label)
        assert arm.size == pytest.approx(expected.size, rel=1e-9)
        assert arm.lam == pytest.approx(expected.lam, rel=1e-9) and arm.lam > 0
        # The search for the scaled penalty stops at a relative step of 1e-5.
        assert (arm.penalty, arm.noise) == pytest.approx((expected.penalty, expected.noise), 1e-4)
        assert_allclose(arm.lasso, expected.lasso, atol=1e-4)
        assert_allclose(arm.coefficients, expected.b, atol=1e-4 if oracle.paper else 1e-9)


@pytest.mark.parametrize(("n", "all_fit"), [(160, True), (64, False)])
def test_the_refit_borrows_columns_while_there_are_ten_patients_for_each(n, all_fit):
    table = make_table(n, seed=1)
    model, arms = fit(table), plain.Linear(table).arms
    anywhere = np.count_nonzero(np.any([arm.lasso for arm in arms], axis=0))
    assert any(len(arm.chosen) > np.count_nonzero(arm.lasso) for arm in arms)
    assert all(len(arm.chosen) == anywhere for arm in arms) == all_fit
    for label, expected in zip(ARMS, arms, strict=True):
        assert list(fitted_arm(model, label).refitted) == list(expected.chosen)


@pytest.mark.parametrize(("n", "p"), [(60, 80), (60, 12), (160, 12), (300, 12)])
def test_lam_is_level_and_then_falls_to_zero(n, p):
    table = make_table(n, p)
    model = fit(table)
    for label, size in table["arm"].value_counts().items():
        assert fitted_arm(model, label).lam == pytest.approx(plain.lam_rule(size, p), abs=1e-12)


@STUDIES
def test_the_debiased_effect_and_its_sandwich(options):
    table = make_table()
    scores, oracle = fit(table, **options).transform(table.head(6)), plain.Linear(table, **options)
    value, se = np.transpose([plain.difference(oracle.at(row)) for row in oracle.x[:6]])
    expected = np.column_stack([value, se, value - plain.Z * se, value + plain.Z * se])
    found = scores[["ite", "ite_se", "ite_lower", "ite_upper"]]
    assert_allclose(found, expected, atol=1e-4 if oracle.paper else 1e-6)


def test_the_model_based_variance_holds_the_refits_noise():
    table = make_table()
    scores, oracle = fit(table, variance="model").transform(table.head(6)), plain.Linear(table)
    expected = [sum(each.model_variance for each in oracle.at(row)) for row in oracle.x[:6]]
    assert_allclose(scores["ite_se"] ** 2, expected, rtol=1e-5)


def test_the_second_constraint_binds_for_a_patient_who_is_unusual_in_everything():
    table = make_table()
    oracle = plain.Linear(table)
    row = oracle.mean + oracle.scale * np.resize([1, 1, -1], 12)
    patient = table.head(1).assign(**{f"x{j}": value for j, value in enumerate(row)})
    found = fit(table).transform(patient).iloc[0]
    assert (found["ite"], found["ite_se"]) == pytest.approx(plain.difference(oracle.at(row)), 1e-5)
    for arm in oracle.arms:
        x = (row - arm.centre) / oracle.scale
        along = x @ arm.gram @ plain.direction(arm.gram, x, arm.lam) / (x @ x)
        assert along == pytest.approx(1 - arm.lam)


def test_carriers_with_no_residuals_get_half_the_model_based_variance():
    table = make_table(300, 5)
    carriers = table.groupby("arm").head(6).index
    table["x5"] = 1.0 * table.index.isin(carriers)
    table.loc[carriers, [f"x{j}" for j in range(5)]] = np.arange(5.0)
    table.loc[carriers, "y"] = 12.0
    estimates = plain.Linear(table).at(design_of(table)[0])
    assert all(each.errors @ each.errors < each.model_variance / 10 for each in estimates)
    se = fit(table).transform(table.head(1))["ite_se"].iloc[0]
    assert se**2 == pytest.approx(sum(each.model_variance for each in estimates) / 2)


def test_a_patient_who_is_repeated_in_a_cluster_is_worth_one():
    table = make_table()
    thrice = table.loc[table.index.repeat(3)].assign(site=lambda t: t["id"], id=np.arange(480))
    model = fit(thrice, cluster="site")
    for label, size in table["arm"].value_counts().items():
        assert fitted_arm(model, label).size == pytest.approx(size)


@pytest.mark.parametrize("higher_is_better", [True, False])
def test_the_p_value_and_the_advice_are_one_sided_beyond_the_margin(higher_is_better):
    table = make_table()
    scores = fit(table, higher_is_better=higher_is_better).transform(table, 0.1, margin=0.4)
    benefit = scores["ite"] * (1 if higher_is_better else -1)
    p_new, p_usual = (stats.norm.sf(side * benefit, 0.4, scores["ite_se"]) for side in (1, -1))
    advice = np.select([p_new < 0.1, p_usual < 0.1], ARMS, "inconclusive")
    assert_allclose(scores["ite_p_value"], p_new, atol=1e-12)
    assert list(scores["ite_recommendation"]) == list(advice) and len(set(advice)) == 3


@pytest.mark.parametrize("sign", [1, -1])
def test_an_arm_is_ruled_out_when_another_beats_it_at_a_share_of_alpha(sign):
    arms = ("new", "usual", "other")
    table = make_table(480, 5, arms=arms)
    model = fit(table, arms=arms, cluster="site", higher_is_better=sign > 0)
    scores, oracle = model.transform(table.head(60)), plain.Linear(table, arms=arms, cluster="site")
    for row, found in zip(oracle.x, scores.itertuples(), strict=False):
        estimates = dict(zip(arms, oracle.at(row), strict=True))
        possible = set(arms)
        for loser in arms:
            for winner in set(arms) - {loser}:
                lead, se = plain.difference([estimates[winner], estimates[loser]])
                if stats.norm.sf(sign * lead / se) < 0.05 / 2:
                    possible.discard(loser)
        assert set(found.ite_possible_arms.split(" | ")) == possible
        assert found.ite_best_arm == max(arms, key=lambda arm: sign * estimates[arm].value)
