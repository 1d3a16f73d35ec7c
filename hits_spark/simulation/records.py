"""Designs shaped like health records: rare, correlated counts beside a few measurements."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import expit

from hits_spark.core.aggregates.cohort import Rows
from hits_spark.core.arrays import Array
from hits_spark.simulation.trial import Trial

PATIENTS = 40
_SOURCE_SIZE = 100_000
_DISEASES = 12


@dataclass(frozen=True, eq=False)
class Source:
    """A large population to draw cohorts from."""

    design: Array
    severity: Array  # standardised; it raises every code's rate
    spread: Array
    common: Array  # the columns that at least one patient in fifty has

    @staticmethod
    @lru_cache(maxsize=1)
    def of(columns: int, measurements: int, world: int) -> "Source":
        rng = np.random.default_rng([columns, measurements, world])
        severity, codes = rng.standard_normal(_SOURCE_SIZE), columns - measurements
        diseases = rng.standard_normal((_DISEASES, _SOURCE_SIZE))
        design = np.empty((_SOURCE_SIZE, columns))
        for column, rate in enumerate(np.exp(rng.uniform(np.log(0.005), np.log(0.4), codes))):
            burden = 0.5 * severity + 0.9 * diseases[column % _DISEASES]
            design[:, column] = np.log1p(rng.poisson(rate * np.exp(burden - 0.53)))
        for column in range(codes, columns):
            value = (
                0.4 * severity
                + 0.4 * diseases[column % _DISEASES]
                + rng.normal(0, 0.8, _SOURCE_SIZE)
            )
            skewed = np.exp(0.6 * value) if column % 2 else value + 5
            design[:, column] = skewed * 10 ** rng.uniform(-3, 4)
        common = np.flatnonzero((design != 0).mean(axis=0) > 0.02)
        return Source(design, severity, design.std(axis=0), common)

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return self.design[rng.choice(_SOURCE_SIZE, count)]


@dataclass(frozen=True)
class RecordDesign:
    name: str
    size: int  # of the treated arm
    columns: int = 300
    measurements: int = 0
    controls_each: int = 1
    confounding: float = 0.0  # log odds of treatment for one standard deviation of severity
    small: float = 0.0  # the variance that all the other columns add, by small coefficients
    noise: str = "normal"
    strong: int = 8
    world: int = 0  # seeds the population and the coefficients

    @property
    def source(self) -> Source:
        return Source.of(self.columns, self.measurements, self.world)

    def coefficients(self) -> Array:
        """(2, p): the control's and the treated's. Five columns modify the effect."""
        rng, source = np.random.default_rng([1, self.world]), self.source
        shared = rng.normal(0, np.sqrt(self.small / self.columns), self.columns)
        chosen = rng.choice(source.common, self.strong + 3, replace=False)
        shared[chosen[: self.strong]] = rng.choice([-1, 1, 1], self.strong) * rng.uniform(
            0.2, 0.8, self.strong
        )
        modifiers = np.zeros(self.columns)
        modifiers[chosen[-5:]] = rng.choice([-1, 1], 5) * rng.uniform(0.15, 0.5, 5)
        return np.array([shared, shared + modifiers]) / source.spread

    def members(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """The cohort's rows in the source, and their arms."""
        chance = expit(self.confounding * self.source.severity)
        counts = self.size * self.controls_each, self.size
        members = [
            rng.choice(_SOURCE_SIZE, count, p=odds / odds.sum())
            for count, odds in zip(counts, (1 - chance, chance), strict=True)
        ]
        return np.concatenate(members), np.repeat([0, 1], counts)

    def expected(self, design: Array) -> Array:
        """(m, 2): the mean outcome under control and under treatment."""
        return design @ self.coefficients().T + [0, 0.5]

    def draw(self, rng: np.random.Generator) -> Trial:
        members, arm = self.members(rng)
        design = self.source.design[members]
        expected = self.expected(design)
        outcome = expected[np.arange(len(arm)), arm] + self._errors(rng, design)
        patients = self.source.sample(rng, PATIENTS)
        return Trial.of_patients(
            Rows.plain(design, outcome, arm), expected, patients, self.expected(patients)
        )

    def _errors(self, rng: np.random.Generator, design: Array) -> Array:
        errors = rng.standard_normal(len(design))
        if "skewed" in self.noise:
            errors = rng.exponential(size=len(design)) - 1
        if "unequal" in self.noise:
            # Patients with many codes vary about three times as much as those with few.
            codes = np.count_nonzero(design[:, : self.columns - self.measurements], axis=1)
            errors *= np.sqrt((1 + codes) / (1 + 0.07 * self.columns))
        return errors


def _hard(name: str, size: int, **changes: float) -> RecordDesign:
    usual = {"measurements": 20, "confounding": 0.8, "small": 0.2, "noise": "unequal, skewed"}
    return RecordDesign(name, size, **(usual | changes))  # type: ignore[arg-type]


# The defaults were chosen on these designs, and on the paper's.
TUNING_DESIGNS = [
    *(RecordDesign(f"codes-n{size}", size) for size in (200, 500, 1000, 2000, 5000)),
    RecordDesign("mixed-units", 1000, measurements=40),
    RecordDesign("confounded-n300", 300, confounding=1),
    RecordDesign("confounded-n1000", 1000, confounding=1),
    RecordDesign("one-to-ten", 300, controls_each=10),
    RecordDesign("many-small-n300", 300, small=0.5),
    RecordDesign("many-small-n1000", 1000, small=0.5),
    RecordDesign("heteroskedastic", 1000, noise="unequal"),
    RecordDesign("skewed", 500, noise="skewed"),
    _hard("everything-n500", 500),
    _hard("everything-n2000", 2000),
]
# These had no part in the choice: other populations, coefficients, widths and sizes.
HELD_OUT_DESIGNS = [
    RecordDesign("wide-n200", 200, columns=500, world=1),
    RecordDesign("wide-n700", 700, columns=500, confounding=0.5, noise="unequal", world=1),
    _hard("narrow-n200", 200, columns=40, measurements=10, world=2),
    _hard("narrow-one-to-ten", 400, columns=100, controls_each=10, world=3),
    _hard("twenty-strong", 1500, columns=200, strong=20, world=4),
    _hard("everything-n20000", 20_000, columns=200, world=4),
    _hard("wide-confounded-dense", 250, columns=500, confounding=1.5, small=1, strong=20, world=5),
]
