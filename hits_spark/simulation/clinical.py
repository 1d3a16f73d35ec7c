"""Designs for binary, clustered, weighted and censored outcomes, on health-record features."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from hits_spark.core.aggregates.cohort import Rows
from hits_spark.core.arrays import Array
from hits_spark.core.outcomes.binomial import BINOMIAL
from hits_spark.simulation.records import PATIENTS, RecordDesign
from hits_spark.simulation.trial import Trial

BASE = RecordDesign("clinical", 2000, columns=200, measurements=10, confounding=0.5, world=6)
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
