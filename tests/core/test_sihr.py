"""Estimates and standard errors against those of SIHR, the paper's authors' package."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from hits_spark.core.aggregates.cohort import Rows
from hits_spark.core.estimators.per_arm import fit_rows
from hits_spark.core.settings import Settings

SIHR = Path(__file__).parents[1] / "data" / "sihr"
START = [0.8, -0.6, 0.3]


@pytest.mark.parametrize(("case", "lam"), [("wide", 0.3), ("tall", 0.08)])
def test_estimates_and_errors_match_sihr(case, lam):
    x, y, loadings = (
        np.loadtxt(SIHR / f"{case}_{name}.csv", delimiter=",") for name in ("x", "y", "loadings")
    )
    settings = Settings(method="paper", variance="model", lam=lam, tol=1e-8)
    fitted = fit_rows(Rows.plain(x, y, np.zeros(len(y), int)), settings)

    # SIHR's conventions: unscaled columns, a given start, and its residuals with no intercept.
    (arm,), start = fitted.arms, np.pad(START, (0, x.shape[1] - len(START)))
    residuals = y - (x - x.mean(axis=0)) @ start
    unscaled = replace(
        arm,
        scale=np.ones_like(arm.scale),
        gram=arm.gram * np.outer(arm.scale, arm.scale),
        cross=arm.cross * arm.scale,
        lasso=start,
        coefficients=start,
        noise=residuals @ residuals / (len(y) - len(START)),
    )
    ours = replace(fitted, arms=[unscaled]).estimate(0, loadings, intercept=0.0)

    theirs = pd.read_csv(SIHR / f"{case}_results.csv")
    np.testing.assert_allclose(ours.plugin, theirs["plugin"], atol=1e-12)
    np.testing.assert_allclose((ours.value - theirs["estimate"]) / theirs["se"], 0, atol=1e-5)
    np.testing.assert_allclose(np.sqrt(ours.variance), theirs["se"], rtol=1e-5)
