"""A binary outcome: the refit, `lam`, the sandwich and the interval of a difference in risks."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from tests.oracles import plain
from tests.oracles.tables import ARMS, BINARY, EXACT, ROLES, fit, fitted_arm, make_table


@pytest.mark.parametrize("roles", [{}, ROLES["weights"]], ids=["plain", "weights"])
def test_the_refit_adds_an_average_patient_for_each_coefficient(roles):
    table = make_table(300, 16)
    model, study = fit(table, **BINARY, **roles), plain.Study(table, "event", **roles)
    for label, w in zip(ARMS, study.weights, strict=True):
        arm, size = fitted_arm(model, label), w.sum() ** 2 / (w @ w)
        x, w = plain.with_ones(study.x[:, arm.refitted]), w / w.sum()
        # The added patients are spread over the arm's own rows, and have its rate of events.
        outcomes = np.append(study.y, np.full(len(w), w @ study.y))
        b = plain.logistic(np.vstack([x, x]), outcomes, np.append(size * w, x.shape[1] * w))
        fitted = arm.outcome_mean + (study.x - arm.mean) / arm.scale @ arm.coefficients
        assert len(arm.refitted) > 1
        assert_allclose(fitted, x @ b, atol=0.01)

        # The fit takes its last step without a pass, so its weights are one short step old.
        working = w * expit(x @ b) * expit(-x @ b)
        gram = np.cov((study.x / study.scale).T, aweights=working, ddof=0)
        assert_allclose(arm.gram, gram, atol=0.02)
        assert arm.noise == pytest.approx(1 / working.sum(), rel=0.02)
        assert arm.lam == pytest.approx(plain.lam_rule(size, 16, information=4 / arm.noise))
        assert arm.penalty == pytest.approx(
            np.sqrt((w @ study.y) * (1 - w @ study.y)) * plain.universal(size, 16)
        )


@pytest.mark.parametrize("roles", ROLES.values(), ids=ROLES)
def test_a_risk_difference_has_zou_and_donners_interval(roles):
    table = make_table(400, 4)
    scores = fit(table, **BINARY, **EXACT, **roles).transform(table.head(8))
    oracle = plain.Logistic(table, **roles)
    for row, found in zip(oracle.x, scores.itertuples(), strict=False):
        estimates = oracle.at(row)
        log_odds, covariance = np.array([e.value for e in estimates]), plain.covariance(estimates)
        gradient = expit(log_odds) * expit(-log_odds) * [1, -1]
        expected = expit(log_odds) @ [1, -1], np.sqrt(gradient @ covariance @ gradient)
        assert_allclose([found.ite, found.ite_se], expected, atol=1e-6)
        limits = plain.zou_donner(log_odds, covariance)
        assert_allclose([found.ite_lower, found.ite_upper], limits, atol=1e-6)
