"""Multiplicity, and calibration by negative controls."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from hits_spark import discoveries
from tests.oracles import internals


def benjamini_yekutieli(ordered, level):
    m = len(ordered)
    harmonic = sum(1 / k for k in range(1, m + 1))
    return max(k for k in range(1, m + 1) if ordered[k - 1] <= level * k / m / harmonic)


def holm(ordered, level):
    return next(k for k, p in enumerate(ordered) if p > level / (len(ordered) - k))


@pytest.mark.parametrize(("rate", "rule"), [("fdr", benjamini_yekutieli), ("fwer", holm)])
def test_discoveries_follow_the_rule_among_the_supported_rows(rate, rule):
    # With ties, and 5% apart, so that rounding to the histogram's edges decides nothing.
    p = 1.05 ** -np.random.default_rng(0).integers(0, 200, 600).astype(float)
    tested = np.arange(600) % 3 > 0
    scores = pd.DataFrame({"ite_p_value": p, "ite_status": np.where(tested, "ok", "unsupported")})
    ordered = np.sort(p[tested])
    count = rule(ordered, 0.1)
    found = discoveries(scores, rate=rate, level=0.1)["ite_discovery"]
    assert 0 < count < 400 and list(found) == list(tested & (p <= ordered[count - 1]))


@pytest.mark.parametrize("true_spread", [0.0, 0.3])
def test_calibration_takes_off_the_mean_bias_and_adds_its_variance(true_spread):
    rng = np.random.default_rng(0)
    variances = rng.uniform(0.05, 0.3, 25) ** 2
    controls = rng.normal(0.2, np.sqrt(true_spread**2 + variances))
    mean, spread = optimize.fmin(
        lambda null: -stats.norm.logpdf(controls, null[0], np.sqrt(null[1] ** 2 + variances)).sum(),
        [0.1, 0.5],
        xtol=1e-8,
        disp=False,
    )
    of_the_mean = 1 / np.sum(1 / (spread**2 + variances))
    expected = 0.5 - mean, 0.01 + spread**2 + of_the_mean
    assert internals.calibrated(controls, variances, 0.5, 0.01) == pytest.approx(expected, abs=1e-5)
