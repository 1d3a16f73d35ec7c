"""The design's columns over all arms: their spread, and which of them repeat another."""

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
    def of(cls, pooled: Moments) -> "Columns":
        """From the moments of the design followed by the outcome."""
        scale = np.sqrt(pooled.variance[:-1])
        twin, sign = np.arange(len(scale)), np.ones(len(scale))
        varying = np.flatnonzero(scale)
        for position, column in enumerate(varying):
            earlier = varying[:position]
            covariance = pooled.scatter[column, earlier] / pooled.weight
            same = np.abs(covariance) > (1 - 1e-11) * scale[column] * scale[earlier]
            if same.any():
                twin[column], sign[column] = earlier[same][0], np.sign(covariance[same][0])
        return cls(pooled.mean[:-1], scale, twin, sign)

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
