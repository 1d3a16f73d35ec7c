"""What the statistics need of a family: a generalised linear model."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from hits_spark.core.arrays import Array
from hits_spark.errors import HITSError, require_choice

FAMILIES: dict[str, "Family"] = {}


class Family(ABC):
    """Defining a subclass makes it a choice of `family`. `eta` is the linear predictor."""

    name: ClassVar[str]
    # Least squares fits it from moments alone, and its residuals give the noise.
    is_linear = False
    # The outcome is a yes or no, so its mean is a risk.
    is_risk = False
    # The outcome is an amount, perhaps for an `exposure`, and its residuals give the dispersion.
    is_rate = False
    # It models the time until the event, so a patient counts for as long as they were followed.
    is_timed = False
    mean_range = (-np.inf, np.inf)
    # Of a patient who brings full information: one over the largest variance.
    least_noise = 1.0

    values = "finite numbers"  # those that it `admits`, in words
    link_name = "outcome"
    ratio: str | None = None  # what a difference in `eta` is the logarithm of

    def __init_subclass__(cls) -> None:
        FAMILIES[cls.name] = cls()

    @abstractmethod
    def link(self, mean: Array) -> Array: ...

    @abstractmethod
    def mean(self, eta: Array) -> Array: ...

    @abstractmethod
    def slope(self, eta: Array) -> Array:
        """Of the mean. Up to the noise, it is also the outcome's variance."""

    @abstractmethod
    def curvature(self, eta: Array) -> Array:
        """The mean's second derivative over its first."""

    @abstractmethod
    def loss(self, outcome: Array, eta: Array) -> Array:
        """The negative log likelihood, up to a constant."""

    @property
    def likelihood(self) -> "Family":
        """The family that is fitted, which is another if this one's link is not canonical."""
        return self

    def at(self, horizon: float, binary: bool, competing: bool) -> "Family":
        """The same, with the mean that a censored time has on this scale: see `FollowUp`."""
        return self

    def admits(self, outcome: Array) -> Array:
        return np.isfinite(outcome)

    def mean_in_place(self, eta: Array) -> None:
        eta[...] = self.mean(eta)

    @property
    def largest_effect(self) -> float:
        return self.mean_range[1] - self.mean_range[0]

    @property
    def link_effect(self) -> str:
        """What a difference in `eta` is called."""
        return "effect" if self.ratio is None else f"log {self.ratio}"

    def require_linear(self, option: str, otherwise: str = "") -> None:
        self.require(option, "is_linear", otherwise)

    def require(self, option: str, trait: str, otherwise: str = "") -> None:
        if not getattr(self, trait):
            able = " or ".join(
                repr(name) for name, each in FAMILIES.items() if getattr(each, trait)
            )
            raise HITSError(f"{option} is for family={able}. {otherwise}".strip())


def family_named(name: str) -> Family:
    require_choice("family", name, tuple(FAMILIES))
    return FAMILIES[name]
