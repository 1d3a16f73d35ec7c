"""Newton steps on some of the columns end where steps on all of them do."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import sparse
from scipy.special import expit

from hits_spark import HITS
from hits_spark.core.aggregates.cohort import CohortMoments, InMemory, Rows, arm_moments
from hits_spark.core.estimators.per_arm import fit_arms
from hits_spark.core.regression import glm
from hits_spark.core.settings import Settings


class Watched(InMemory):
    """Notes how many columns each Newton pass sums."""

    def total(self, step, purpose, *, whole_clusters=False):
        totals = super().total(step, purpose)
        if (0, "losses") in totals:
            self.widths.append(len(totals[0, "moments"].mean) - 1)
        return totals


def fitted_with_widths(rows, settings):
    cohort = Watched(rows)
    cohort.widths = []
    return fit_arms(cohort, CohortMoments.of(arm_moments(rows)), settings), cohort.widths


@pytest.mark.parametrize(("seed", "method"), [(0, "refit"), (1, "refit"), (2, "paper")])
def test_narrow_steps_end_at_the_same_fit(monkeypatch, seed, method):
    rng, arm = np.random.default_rng(seed), np.arange(12_000) % 2
    frailty = rng.gamma(4, 0.25, (12_000, 1))
    x = (rng.random((12_000, 200)) < frailty * np.geomspace(0.2, 0.005, 200)) * 1.0
    x[:, 1] = np.where(rng.random(12_000) < 0.9, x[:, 0], x[:, 1])  # hidden until x0 is fitted
    risk = expit(
        -2 + 3 * x[:, 0] - 2.5 * x[:, 1] + x[:, [20, 90, 150]] @ [1, 1.5, 2] + arm * x[:, 5]
    )
    rows = Rows.plain(sparse.csr_matrix(x), (rng.random(12_000) < risk) * 1.0, arm)
    settings = Settings(family="binomial", method=method)
    narrow, widths = fitted_with_widths(rows, settings)
    monkeypatch.setattr(glm, "_NARROW_FROM", np.inf)
    whole, _ = fitted_with_widths(rows, settings)

    assert max(widths[:2]) < 100 and widths[-1] == 200
    effect, expected = (fit.compare((1, 0), x[:200])[0] for fit in (narrow, whole))
    assert np.abs((effect.value - expected.value) / expected.se).max() < 0.05
    assert effect.se == pytest.approx(expected.se, rel=0.03)
    for arm, other in zip(narrow.arms, whole.arms, strict=True):
        assert list(arm.refitted) == list(other.refitted)
        assert np.abs(arm.gram - other.gram).max() < 0.05 * other.gram.max()


@pytest.mark.filterwarnings("ignore::hits_spark.HITSWarning")
def test_sampled_controls_get_the_weighted_sandwich():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.standard_normal(200_000), "t": np.arange(200_000) // 100 % 2})
    frame["y"] = (rng.random(200_000) < expit(0.5 * frame.x - 0.7 * frame.t - 6.2)) * 1
    sample = frame[(frame.y == 1) | (frame.index % 100 == 0)]
    sample = sample.assign(w=np.where(sample.y == 1, 1.0, 100.0))
    model = HITS(treatment="t", outcome="y", weight="w", family="binomial").fit(sample)

    treated, patients = sample[sample.t == 1], np.array([[-1.0], [0.0], [1.0]])
    peer = sm.GLM(
        treated.y, sm.add_constant(treated.x), sm.families.Binomial(), var_weights=treated.w
    ).fit(cov_type="HC0")
    expected = peer.get_prediction(sm.add_constant(patients), which="linear")
    estimate = model.fitted.estimate(1, patients)
    assert np.sqrt(estimate.variance) == pytest.approx(expected.se, rel=0.1)
    assert np.abs((estimate.value - expected.predicted) / expected.se).max() < 0.3
