"""Wald's test that several estimates are of one and the same number."""

import numpy as np
from scipy.stats import chi2

from hits_spark.core.arrays import Array


def equality_p_value(estimates: Array, covariance: Array) -> float:
    """NaN if they cannot differ. Differences that the others imply add no degree of freedom."""
    differences = np.diff(np.eye(len(estimates)), axis=0)
    variances, axes = np.linalg.eigh(differences @ covariance @ differences.T)
    free = variances > 1e-9 * np.diag(covariance).min(initial=np.inf)
    statistic = ((differences @ estimates @ axes)[free] ** 2 / variances[free]).sum()
    return float(chi2.sf(statistic, free.sum())) if free.any() else np.nan
