import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit
from statsmodels.stats.multitest import multipletests
from statsmodels.stats.power import NormalIndPower

from hits_spark.core.estimators.intervals import Effect, Normal, detectable_excess, power
from hits_spark.core.inference.multiplicity import histogram, holm_adjusted, largest_rejected
from hits_spark.core.outcomes.family import FAMILIES

log_odds, spreads = st.floats(-6, 6), st.floats(0.02, 4)


def risk_difference(a, b, se_a, se_b):
    arms = (Normal(np.array([v]), np.array([se**2])) for v, se in ((a, se_a), (b, se_b)))
    return Effect(*arms, np.zeros(1), FAMILIES["binomial"])


@given(log_odds, log_odds, spreads, spreads)
def test_a_risk_difference_stays_in_range_and_its_test_agrees_with_its_interval(a, b, se_a, se_b):
    effect = risk_difference(a, b, se_a, se_b)
    lower, upper = effect.interval(0.05)
    assert -1 <= lower[0] <= expit(a) - expit(b) <= upper[0] <= 1
    assert effect.p_above(lower[0])[0] == pytest.approx(0.025, abs=1e-6)
    assert (-effect).p_above(-upper[0])[0] == pytest.approx(0.025, abs=1e-6)


def test_power_matches_statsmodels_and_the_detectable_effect_inverts_it():
    expected = NormalIndPower().power(0.3, 100, 0.05, ratio=0, alternative="larger")
    assert power(np.array(0.1), 0.3, 0.05) == pytest.approx(expected)
    assert detectable_excess(np.array(0.1), expected, 0.05) == pytest.approx(0.3)


@given(st.integers(0, 10**6), st.sampled_from([("fdr", "fdr_by"), ("fwer", "holm")]))
def test_rejections_lie_between_statsmodels_at_the_level_and_just_below_it(seed, rule):
    p_values = np.random.default_rng(seed).random(300) ** np.repeat([1, 8], 150)
    found = p_values <= largest_rejected(histogram(p_values), rule[0], 0.05)
    strict, exact = (multipletests(p_values, level, rule[1])[0] for level in (0.049, 0.05))
    assert strict.sum() <= found.sum() <= exact.sum()
    assert found.any()


def test_holms_adjustment_matches_statsmodels_and_skips_gaps():
    p_values = np.random.default_rng(0).random(20) ** 4
    adjusted = holm_adjusted(np.insert(p_values, 3, np.nan))
    assert np.isnan(adjusted[3])
    np.testing.assert_allclose(np.delete(adjusted, 3), multipletests(p_values, method="holm")[1])
