"""Designs for the tests: of heterogeneity, of the best arm, and over many patients at once."""

from collections.abc import Iterator

import numpy as np

from hits_spark.core.aggregates.cohort import Rows
from hits_spark.core.arrays import Array
from hits_spark.core.estimators.fit import Fit
from hits_spark.core.estimators.per_arm import fit_rows
from hits_spark.core.inference.multiplicity import histogram, largest_rejected
from hits_spark.core.inference.quadratic import quadratic_form
from hits_spark.core.inference.ranking import rank_arms
from hits_spark.core.settings import Settings
from hits_spark.simulation.clinical import BASE
from hits_spark.simulation.measures import ALPHA, Record, judge
from hits_spark.simulation.records import RecordDesign
from hits_spark.simulation.trial import PAIR


def heterogeneity(
    rng: np.random.Generator, size: int, variance: float, world: RecordDesign = BASE
) -> Iterator[Record]:
    """The effect has this `variance` across patients, and the errors have variance 1."""
    design, arm = world.source.sample(rng, 2 * size), np.repeat([0, 1], size)
    expected = world.expected(design)
    modifier = np.diff(expected)[:, 0]
    effect = 0.5 + np.sqrt(variance) * (modifier - modifier.mean()) / modifier.std()
    fitted = _fit(rng, design, arm, expected[:, 0] + arm * effect)
    difference = np.array([1, -1])
    estimate, _ = quadratic_form(fitted, PAIR, difference, difference, np.arange(world.columns))
    for record in judge(estimate, variance, ["variance of the effect"]):
        yield record | {"power" if variance else "error_rate": record["rejection"]}


def best_arm(rng: np.random.Generator, spread: float) -> Iterator[Record]:
    """Four arms. With no `spread` they are all alike, which is the hardest case for the set."""
    design, arm = BASE.source.sample(rng, 8000), np.repeat(np.arange(4), 2000)
    patients = BASE.source.sample(rng, 100)

    def means(rows: Array) -> Array:
        control, treated = BASE.expected(rows).T
        return control[:, None] + spread * np.outer(treated - control, [0, 1, -1, 0.5])

    fitted = _fit(rng, design, arm, means(design)[np.arange(len(arm)), arm])
    estimates = [fitted.estimate(index, patients) for index in range(4)]
    _, possible = rank_arms(fitted, estimates, sign=1, alpha=ALPHA)
    best = np.argmax(means(patients), axis=1)
    kept = possible[np.arange(len(best)), best]
    record = {"target": "best-arm set", "error_rate": 1 - kept.mean()}
    # The power is the share of the worse arms that are ruled out.
    yield record | ({"power": np.mean(4 - possible.sum(axis=1) - ~kept) / 3} if spread else {})


def many_patients(rng: np.random.Generator, benefit: float) -> Iterator[Record]:
    """Carriers of one common code have this `benefit`. For all others the effect is exactly 0."""
    design, arm = BASE.source.sample(rng, 4000), np.repeat([0, 1], 2000)
    patients = BASE.source.sample(rng, 2000)
    code = np.argmax((BASE.source.design[:2000, : -BASE.measurements] > 0).mean(axis=0))
    mean = BASE.expected(design)[:, 0] + arm * benefit * design[:, code]
    p_values = _fit(rng, design, arm, mean).compare(PAIR, patients)[0].p_above(0)
    helped = benefit * patients[:, code] > 0
    for rate in ("fdr", "fwer"):
        discovered = p_values <= largest_rejected(histogram(p_values), rate, ALPHA)
        false = (discovered & ~helped).sum()
        error = false / max(discovered.sum(), 1) if rate == "fdr" else float(false > 0)
        yield {
            "target": rate,
            "error_rate": error,
            "power": discovered[helped].mean() if benefit else np.nan,
        }


def _fit(rng: np.random.Generator, design: Array, arm: Array, mean: Array) -> Fit:
    return fit_rows(Rows.plain(design, mean + rng.standard_normal(len(arm)), arm), Settings())
