"""Intervals, tests and power, from estimates that are normal on the linear predictor's scale."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import chi2

from hits_spark.core.arrays import Array, share_of
from hits_spark.core.outcomes.family import Family


def critical_value(tail: float) -> float:
    return float(-ndtri(tail))


class Testable(ABC):
    @abstractmethod
    def z_above(self, threshold: float) -> Array: ...

    def p_above(self, threshold: float) -> Array:
        """One-sided: small when the true value exceeds `threshold`."""
        return ndtr(-self.z_above(threshold))

    @property
    def p_value(self) -> Array:
        """Two-sided, against zero."""
        return 2 * ndtr(-np.abs(self.z_above(0)))


@dataclass(frozen=True, eq=False)
class Normal(Testable):
    value: Array
    variance: Array

    def __neg__(self) -> "Normal":
        return Normal(-self.value, self.variance)

    @property
    def se(self) -> Array:
        return np.sqrt(np.maximum(self.variance, 0))

    def interval(self, alpha: float) -> tuple[Array, Array]:
        reach = critical_value(alpha / 2) * self.se
        return self.value - reach, self.value + reach

    def z_above(self, threshold: float) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return (self.value - threshold) / self.se


@dataclass(frozen=True, eq=False)
class Effect(Testable):
    """The expected outcome under `treated` minus that under `control`."""

    treated: Normal
    control: Normal
    covariance: Array
    family: Family

    def __neg__(self) -> "Effect":
        return Effect(self.control, self.treated, self.covariance, self.family)

    @property
    def value(self) -> Array:
        return self.family.mean(self.treated.value) - self.family.mean(self.control.value)

    @property
    def se(self) -> Array:
        """By the delta method."""
        treated, control = (self.family.slope(arm.value) * arm.se for arm in self._arms)
        return self._combine(treated, control)

    @property
    def on_link_scale(self) -> Normal:
        """For a binary outcome, the log odds ratio."""
        variance = self.treated.variance + self.control.variance - 2 * self.covariance
        return Normal(self.treated.value - self.control.value, variance)

    def under(self, family: Family) -> "Effect":
        """The same means on another family's link, by the delta method."""
        low, high = family.mean_range
        means = (self.family.mean(arm.value).clip(low + 1e-12, high - 1e-12) for arm in self._arms)
        etas = list(map(family.link, means))
        a, b = (
            self.family.slope(arm.value) / family.slope(eta)
            for arm, eta in zip(self._arms, etas, strict=True)
        )
        treated, control = (
            Normal(etas[0], a**2 * self.treated.variance),
            Normal(etas[1], b**2 * self.control.variance),
        )
        return Effect(treated, control, a * b * self.covariance, family)

    def lower_bound(self, z: float | Array) -> Array:
        """Zou and Donner's bound, built from each arm's own. For a linear model: value - z se."""
        mean, (treated, control) = self.family.mean, self._arms
        fall = mean(treated.value) - mean(treated.value - z * treated.se)
        rise = mean(control.value + z * control.se) - mean(control.value)
        bound = self.value - np.sign(z) * self._combine(fall, rise)
        return np.clip(bound, -self.family.largest_effect, self.family.largest_effect)

    def interval(self, alpha: float) -> tuple[Array, Array]:
        z = critical_value(alpha / 2)
        return self.lower_bound(z), self.lower_bound(-z)

    def z_above(self, threshold: float) -> Array:
        """The z at which the lower bound meets `threshold`, so tests agree with intervals."""
        if self.family.is_linear:
            return self.on_link_scale.z_above(threshold)
        z, step = np.zeros_like(self.value), 20.0
        for _ in range(36):
            z += np.where(self.lower_bound(z) > threshold, step, -step)
            step /= 2
        return z

    def beats(self, threshold: float, alpha: float) -> Array:
        """Whether `p_above(threshold)` is below `alpha`, without solving for it."""
        return self.lower_bound(critical_value(alpha)) > threshold

    @property
    def _arms(self) -> tuple[Normal, Normal]:
        return self.treated, self.control

    def _combine(self, treated: Array, control: Array) -> Array:
        correlation = share_of(self.covariance, self.treated.se * self.control.se)
        return np.sqrt(np.maximum(treated**2 + control**2 - 2 * correlation * treated * control, 0))


def power(se: Array, excess: float, alpha: float) -> Array:
    """The chance that the one-sided test finds a benefit that is `excess` above its margin."""
    return ndtr(excess / se - critical_value(alpha))


def detectable_excess(se: Array, target_power: float, alpha: float) -> Array:
    """The inverse of `power`."""
    return (critical_value(alpha) + ndtri(target_power)) * se


def log_ratio(effect: Effect) -> Normal:
    """By the delta method. NaN unless both arms' means are above zero."""
    family, arms = effect.family, (effect.treated, effect.control)
    means = np.array([family.mean(arm.value) for arm in arms])
    means[:, (means <= 0).any(axis=0)] = np.nan
    a, b = np.array([family.slope(arm.value) for arm in arms]) / means
    variance = a**2 * effect.treated.variance + b**2 * effect.control.variance
    return Normal(np.log(means[0] / means[1]), variance - 2 * a * b * effect.covariance)


def equality_p_value(estimates: Array, covariance: Array) -> float:
    """NaN if they cannot differ. Differences that the others imply add no degree of freedom."""
    differences = np.diff(np.eye(len(estimates)), axis=0)
    variances, axes = np.linalg.eigh(differences @ covariance @ differences.T)
    free = variances > 1e-9 * np.diag(covariance).min(initial=np.inf)
    statistic = ((differences @ estimates @ axes)[free] ** 2 / variances[free]).sum()
    return float(chi2.sf(statistic, free.sum())) if free.any() else np.nan


@dataclass(frozen=True)
class Estimate:
    """One estimate, as it is reported and saved."""

    estimate: float
    se: float
    lower: float
    upper: float

    @classmethod
    def of(cls, normal: Normal, alpha: float) -> "Estimate":
        return cls(*(each.item() for each in (normal.value, normal.se, *normal.interval(alpha))))
