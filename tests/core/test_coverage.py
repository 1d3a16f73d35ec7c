"""Seeded coverage. Each claim comes with the broken estimator that it would catch."""

from dataclasses import replace

import numpy as np
import pytest

from hits_spark.core.aggregates.cohort import Rows
from hits_spark.core.comparators import debiased_lasso, one_constraint
from hits_spark.core.estimators.per_arm import fit_rows
from hits_spark.core.inference.sparsity import SparsityAssisted
from hits_spark.core.settings import Settings

PAIR, N, P = (1, 0), 100, 150
SIGNAL = np.append(np.full(5, 1.5), np.zeros(P - 5))


@pytest.fixture(scope="module")
def studies():
    """The treatment does nothing on the strong columns, and a little on each of the others."""
    rng, arm = np.random.default_rng(0), np.repeat([0, 1], N)
    modifier = np.append(np.zeros(5), np.full(P - 5, 0.02))
    fits = []
    for _ in range(200):
        x = rng.standard_normal((2 * N, P))
        y = x @ SIGNAL + arm * (x @ modifier) + rng.standard_normal(2 * N)
        fits.append(fit_rows(Rows.plain(x, y, arm), Settings()))
    return fits, modifier


def coverage(effects, truth):
    return np.mean([np.abs(effect.value - truth) < 1.96 * effect.se for effect in effects])


def test_a_dense_loading_is_covered_only_with_the_second_constraint(studies):
    fits, modifier = studies
    loading = np.append(np.zeros(5), np.ones(P - 5))[None]
    truth = loading @ modifier
    assert 0.91 <= coverage([s.compare(PAIR, loading)[0] for s in fits], truth) <= 0.99
    assert coverage([one_constraint(s, PAIR, loading, np.ones(1)) for s in fits], truth) < 0.3


def test_without_the_second_constraint_a_dense_loading_gets_no_direction(studies):
    arm = studies[0][0].arms[0]
    loading = np.ones((1, P))
    assert not arm.projector.solve(loading, arm.lam, second_constraint=False).directions.any()
    assert np.linalg.norm(arm.projector.solve(loading, arm.lam).directions) > 0.3 * np.sqrt(P)


def test_a_loading_on_the_support_is_covered_only_with_the_refits_variance(studies):
    fits = [replace(s, arms=[replace(arm, lam=0.4) for arm in s.arms]) for s in studies[0]]
    loadings = 4 * np.eye(P)[:5]
    assert 0.92 <= coverage([s.compare(PAIR, loadings)[0] for s in fits], 0) <= 0.98

    without = [
        replace(s, arms=[replace(arm, refitted=arm.refitted[:0]) for arm in s.arms]) for s in fits
    ]
    assert coverage([s.compare(PAIR, loadings)[0] for s in without], 0) < 0.85


def test_the_debiased_lasso_and_hits_agree_on_a_single_coefficient(studies):
    study = studies[0][0]
    paper = replace(
        study,
        meat={},
        arms=[
            replace(
                arm, coefficients=arm.lasso, refitted=arm.refitted[:0], lam=np.sqrt(np.log(P) / N)
            )
            for arm in study.arms
        ],
    )
    expected = paper.compare(PAIR, np.eye(P)[:3], intercept=0.0)[0]
    found = debiased_lasso(paper, PAIR, np.eye(P)[:3], np.zeros(3))
    np.testing.assert_allclose([found.value, found.se], [expected.value, expected.se], atol=1e-3)


def test_the_sparsity_assisted_interval_covers_and_is_shorter_for_a_very_dense_loading():
    rng, arm, p = np.random.default_rng(1), np.repeat([0, 1], 900), 600
    loading = rng.choice([-1.0, 1.0], (1, p))
    x = rng.standard_normal((1800, p))
    study = fit_rows(Rows.plain(x, arm * 2 * x[:, 0] + rng.standard_normal(1800), arm), Settings())
    estimate, slack = SparsityAssisted.of(study, PAIR, sparsity=1).effect(study, loading)
    reach = 1.96 * estimate.se + slack
    assert (
        np.abs(estimate.value - 2 * loading[:, 0])
        < reach
        < 1.96 * study.compare(PAIR, loading)[0].se
    )
