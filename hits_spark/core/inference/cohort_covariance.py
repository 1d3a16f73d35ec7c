"""The covariance of the design's columns, put together again from what each arm kept."""

import numpy as np

from hits_spark.core.arrays import Array
from hits_spark.core.estimators.fit import Fit


def cohort_covariance(fitted: Fit, rows: Array | None = None) -> tuple[Array, Array]:
    """The mean (p,), and these `rows` of the covariance (by default all), in the design's units.

    For a binary outcome, each patient is weighted by the variance of their fitted risk.
    """
    columns, shares = fitted.columns, np.array([arm.weight for arm in fitted.arms])
    shares = shares / shares.sum()
    rows = np.arange(len(columns.mean)) if rows is None else rows
    mean = shares @ np.array([arm.mean for arm in fitted.arms])
    covariance = np.zeros((len(rows), len(mean)))
    for share, arm in zip(shares, fitted.arms, strict=True):
        # A copy of a column is not in the fit, and moves with its twin.
        place = np.full(len(mean), -1)
        place[arm.live] = np.arange(len(arm.live))
        place = place[columns.twin]
        units = np.where(place >= 0, columns.scale * columns.twin_sign, 0)
        if arm.live.size:
            covariance += share * np.outer(units[rows], units) * arm.gram[place[rows]][:, place]
        covariance += share * np.outer((arm.mean - mean)[rows], arm.mean - mean)
    return mean, covariance
