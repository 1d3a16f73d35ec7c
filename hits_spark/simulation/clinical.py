"""Designs on health-record features: for each kind of outcome, and for decisions."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from hits_spark.core.aggregates.cohort import Rows
from hits_spark.core.arrays import Array
from hits_spark.core.estimators.fit import Fit
from hits_spark.core.estimators.per_arm import fit_rows
from hits_spark.core.inference.multiplicity import histogram, largest_rejected, rank_arms
from hits_spark.core.inference.quadratic import quadratic_form
from hits_spark.core.outcomes.binomial import BINOMIAL
from hits_spark.core.outcomes.family import family_named
from hits_spark.core.outcomes.poisson import POISSON
from hits_spark.core.settings import Settings
from hits_spark.simulation.records import PATIENTS, RecordDesign
from hits_spark.simulation.trial import ALPHA, PAIR, Record, Trial, judge

BASE = RecordDesign("clinical", 2000, columns=200, measurements=10, confounding=0.5, world=6)
WIDE = RecordDesign("wide", 400, columns=500, measurements=10, confounding=0.5, world=7)
_HORIZON = 1.0


def binary(rng: np.random.Generator, rate: float) -> Trial:
    """A logistic outcome that `rate` of the controls have."""
    (members, arm), patients = BASE.members(rng), BASE.source.sample(rng, PATIENTS)
    design = BASE.source.design[members]
    risks = _risks(design, rate)
    outcome = rng.random(len(arm)) < risks[np.arange(len(arm)), arm]
    rows = Rows.plain(design, outcome.astype(float), arm)
    return replace(
        Trial.of_patients(rows, risks, patients, _risks(patients, rate)), family=BINOMIAL
    )


def _risks(design: Array, rate: float) -> Array:
    return expit(0.6 * BASE.expected(design) + _offset(rate))


@cache
def _offset(rate: float) -> float:
    predictor = 0.6 * BASE.expected(BASE.source.design)[:, 0]
    return brentq(lambda offset: expit(predictor + offset).mean() - rate, -30, 30)


def visits(rng: np.random.Generator) -> Trial:
    """Up to seven visits a patient, with the same history, a shared error, and either arm."""
    patient = np.repeat(np.arange(1000), rng.integers(1, 8, 1000))
    design = BASE.source.sample(rng, 1000)[patient]
    design[:, -10:] = BASE.source.sample(rng, len(patient))[:, -10:]
    arm = (rng.random(len(patient)) < rng.beta(0.5, 0.5, 1000)[patient]).astype(int)
    errors = 0.8 * rng.standard_normal(1000)[patient] + 0.6 * rng.standard_normal(len(patient))
    return _linear(rng, design, arm, errors, cluster=patient)


def hospitals(rng: np.random.Generator) -> Trial:
    """A hundred hospitals, each with its own error in each arm."""
    members, arm = BASE.members(rng)
    hospital = rng.integers(100, size=len(arm))
    shared = rng.normal(0, 0.3, (100, 1)) + rng.normal(0, 0.3, (100, 2))
    errors = shared[hospital, arm] + rng.standard_normal(len(arm))
    return _linear(rng, BASE.source.design[members], arm, errors, cluster=hospital)


def weighted(rng: np.random.Generator) -> Trial:
    """Patients with a high error are sampled three times as often, so weights are needed."""
    members, arm = replace(BASE, size=3000).members(rng)
    errors = rng.standard_normal(len(arm))
    chance = np.where(errors > 0, 1, 1 / 3)
    kept = rng.random(len(arm)) < chance
    design = BASE.source.design[members[kept]]
    return _linear(rng, design, arm[kept], errors[kept], weight=1 / chance[kept])


def censored_risk(rng: np.random.Generator) -> Trial:
    """The risk by the horizon is logistic, and about a quarter leave before it is known."""
    trial = binary(rng, 0.3)
    time = _HORIZON * (rng.uniform(0.01, 1, len(trial.rows.arm)) + 1 - trial.rows.outcome)
    return _censor(rng, trial, time)


def censored_time(rng: np.random.Generator) -> Trial:
    """The restricted mean time is linear in the features."""
    (members, arm), patients = BASE.members(rng), BASE.source.sample(rng, PATIENTS)
    design = BASE.source.design[members]
    means = _restricted_means(design)
    # An early event comes at a quarter of the horizon on average.
    early = rng.random(len(arm)) < (1 - means[np.arange(len(arm)), arm]) / 0.75
    time = np.where(early, rng.uniform(0, 0.5, len(arm)), 2 * _HORIZON)
    trial = Trial.of_patients(
        Rows.plain(design, time, arm), means, patients, _restricted_means(patients)
    )
    return _censor(rng, trial, time)


def _restricted_means(design: Array) -> Array:
    centre = BASE.expected(BASE.source.design[:1000]).mean()
    return np.clip(0.65 + 0.05 * (BASE.expected(design) - centre), 0.25, 1)


def _censor(rng: np.random.Generator, trial: Trial, time: Array) -> Trial:
    leaves = rng.exponential(np.where(trial.rows.arm, 2.5, 4) * _HORIZON)
    rows = replace(trial.rows, outcome=np.minimum(time, leaves), observed=time <= leaves)
    return replace(trial, rows=rows, horizon=_HORIZON)


def hazards(rng: np.random.Generator, world: RecordDesign, measure: str) -> Trial:
    """Proportional hazards that rise with time. A third have the event, and a quarter leave."""
    (members, arm), patients = world.members(rng), world.source.sample(rng, PATIENTS)
    design, times = world.source.design[members], (np.arange(200) + 0.5) / 200

    def outcomes(rows: Array) -> Array:
        if measure == "risk":
            return -np.expm1(-_rates(world, rows))
        return np.exp(-_rates(world, rows)[..., None] * times**1.5).mean(axis=2)

    time = rng.exponential(1 / _rates(world, design)[np.arange(len(arm)), arm]) ** (1 / 1.5)
    trial = Trial.of_patients(
        Rows.plain(design, time, arm), outcomes(design), patients, outcomes(patients)
    )
    return replace(_censor(rng, trial, time), family=family_named("hazard"), measure=measure)


def amounts(rng: np.random.Generator, world: RecordDesign, costs: bool) -> Trial:
    """Overdispersed counts; or costs, of which a third are zero."""
    (members, arm), patients = world.members(rng), world.source.sample(rng, PATIENTS)
    design, unit = world.source.design[members], 5000 if costs else 4
    means = unit * _rates(world, design)
    noise = (
        rng.gamma(2, 0.75, len(arm)) * (rng.random(len(arm)) < 2 / 3)
        if costs
        else rng.gamma(3, 1 / 3, len(arm))
    )
    outcome = means[np.arange(len(arm)), arm] * noise
    rows = Rows.plain(design, outcome if costs else rng.poisson(outcome) * 1.0, arm)
    return replace(
        Trial.of_patients(rows, means, patients, unit * _rates(world, patients)), family=POISSON
    )


def _rates(world: RecordDesign, design: Array) -> Array:
    """(m, 2), about 0.4 for a usual control."""
    return 0.4 * np.exp(
        0.4 * (world.expected(design) - world.expected(world.source.design[:1000])[:, 0].mean())
    )


def _linear(
    rng: np.random.Generator,
    design: Array,
    arm: Array,
    errors: Array,
    *,
    cluster: Array | None = None,
    weight: Array | None = None,
) -> Trial:
    expected, patients = BASE.expected(design), BASE.source.sample(rng, PATIENTS)
    weight = np.ones(len(arm)) if weight is None else weight
    rows = Rows(design, expected[np.arange(len(arm)), arm] + errors, arm, weight, weight, cluster)
    return Trial.of_patients(rows, expected, patients, BASE.expected(patients))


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
