"""The design's columns over all arms: their spread, their carriers, and which repeat another."""

from dataclasses import dataclass

import numpy as np

from hits_spark.core.aggregates.moments import Moments
from hits_spark.core.arrays import Array


@dataclass(frozen=True, eq=False)
class Columns:
    mean: Array
    scale: Array  # the pooled standard deviation; zero for a constant column
    twin: Array  # the first column that holds the same information: itself, as a rule
    twin_sign: Array

    @classmethod
    def of(cls, overall: Moments) -> "Columns":
        """From the moments of the design followed by the outcome."""
        scale = np.sqrt(overall.variance[:-1])
        twin, sign = np.arange(len(scale)), np.ones(len(scale))
        varying = np.flatnonzero(scale)
        for position, column in enumerate(varying):
            earlier = varying[:position]
            covariance = overall.scatter[column, earlier] / overall.weight
            same = np.abs(covariance) > (1 - 1e-11) * scale[column] * scale[earlier]
            if same.any():
                twin[column], sign[column] = earlier[same][0], np.sign(covariance[same][0])
        return cls(overall.mean[:-1], scale, twin, sign)

    @property
    def distinct(self) -> Array:
        return self.twin == np.arange(len(self.twin))

    def splits_twins(self, loadings: Array, intercept: Array) -> Array:
        """Which loadings differ on two columns that never differed in the cohort."""
        copies = np.flatnonzero(~self.distinct)

        def standard(columns: Array) -> Array:
            centred = loadings[:, columns] - np.outer(intercept, self.mean[columns])
            return centred / self.scale[columns]

        copy, original = standard(copies), standard(self.twin[copies]) * self.twin_sign[copies]
        return ~np.isclose(copy, original, rtol=1e-4, atol=1e-4 * intercept[:, None]).all(axis=1)


def are_indicators(mean: Array, scale: Array) -> Array:
    """Which columns hold only 0 and 1."""
    return np.isclose(scale**2, mean * (1 - mean), rtol=1e-6, atol=0)


def carrier_share(mean: Array, variance: Array) -> Array:
    """By Cauchy and Schwarz, at least this share is not zero. It is exact for an indicator."""
    return np.divide(mean**2, mean**2 + variance, out=np.zeros_like(mean), where=variance > 0)


def few_carriers(mean: Array, variance: Array, count: int, least: int) -> Array:
    """For indicators and codes: whether some, but fewer than `least`, of `count` stand apart."""
    share = carrier_share(mean, variance)
    return (variance > 0) & (np.round(count * np.minimum(share, 1 - share)) < least)
