"""A censored outcome is a weighted one, by each arm's Kaplan-Meier chance of being followed."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.oracles import plain
from tests.oracles.tables import ARMS, EXACT, fit, make_table

HORIZON = 10


def followed_table():
    """Whole days, so that events tie with censoring and with the horizon. Status 2 competes."""
    table, rng = make_table(400, 4), np.random.default_rng(1)
    time = np.ceil(rng.exponential(12 * np.exp(0.3 * table["x0"])))
    leaves = np.ceil(rng.exponential(np.where(table["arm"] == "new", 15, 30)))
    status = (time <= leaves) * rng.choice([1, 1, 2], 400)
    return table.assign(days=np.minimum(time, leaves), status=status, seen=np.sign(status))


def censoring_weights(table, w):
    days, left, arm = (
        table["days"].to_numpy(),
        table["seen"].to_numpy() == 0,
        table["arm"].to_numpy(),
    )
    weights = np.zeros(len(table))
    for i in np.flatnonzero(~left | (days >= HORIZON)):
        chance = 1.0
        for day in range(1, int(min(days[i], HORIZON))):
            leaving = (arm == arm[i]) & left & (days == day)
            # An event on the same day came first, so that patient could no longer leave.
            chance *= 1 - w[leaving].sum() / w[leaving | (arm == arm[i]) & (days > day)].sum()
        weights[i] = 1 / chance
    return weights


@pytest.mark.parametrize("roles", [{}, {"weight": "w"}], ids=["plain", "weights"])
@pytest.mark.parametrize("kind", ["time", "time lost", "risk"])
def test_each_arm_is_a_regression_weighted_by_the_inverse_chance_of_staying(kind, roles):
    table = followed_table()
    study, event = plain.Study(table, **roles), (table["status"] == 1) & (table["days"] <= HORIZON)
    competing = {"observed": "status", "event": 1, "competing": 2, "higher_is_better": False}
    options, outcome = {
        "time": ({"observed": "seen", "family": "gaussian"}, table["days"].clip(upper=HORIZON)),
        "time lost": (competing | {"family": "gaussian"}, event * (HORIZON - table["days"])),
        "risk": (competing | {"family": "binomial"}, event),
    }[kind]
    model = fit(table, outcome="days", horizon=HORIZON, **EXACT, **options, **roles)
    inverse, x = censoring_weights(table, study.w), plain.with_ones(study.x)
    for label, w in zip(ARMS, study.weights, strict=True):
        found = model.expected_outcome(table, label)["expected"]
        if kind == "risk":
            b = plain.logistic(x, outcome.to_numpy(float), w * inverse)
            assert_allclose(np.log(found / (1 - found)), x @ b, atol=1e-6)
        else:
            b = plain.least_squares(x, outcome.to_numpy(float), w * inverse)
            assert_allclose(found, (x @ b).clip(0, HORIZON), atol=1e-9)
