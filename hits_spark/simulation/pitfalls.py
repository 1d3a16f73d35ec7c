"""Designs in which records break an assumption, each fitted by default and with its cure.

They go through `HITS.fit`, as a user's table would. The truth is the average over the cohort.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from hits_spark.api.model import HITSModel
from hits_spark.core.arrays import Array
from hits_spark.simulation.studies import average, fit, table_of
from hits_spark.simulation.trial import Record

Generator = np.random.Generator
PATIENTS, COLUMNS = 2000, 6
_TIMED: dict[str, Any] = {"observed": "status", "horizon": 1, "family": "binomial"}


def sound(rng: Generator) -> Iterator[Record]:
    """Confounded, but nothing is wrong: any warning is a false alarm."""
    x, arm = _patients(rng, lambda x: 0.5 * x[:, 0])
    y = x[:, 0] + x[:, 1] + arm * (1 + x[:, 2]) + rng.standard_normal(PATIENTS)
    y[rng.random(PATIENTS) < 0.1] = np.nan
    table, effect = table_of(x, arm, y), 1 + x[:, 2]
    model = fit(table)
    yield average("default", model, effect[~np.isnan(y)].mean())
    yield average("doubly robust", model, effect.mean(), table)


def wrong_outcome(rng: Generator) -> Iterator[Record]:
    x, arm = _patients(rng, lambda x: 0.7 * x[:, 0] - 0.5)
    effect = 0.6 * x[:, 0] ** 2
    y = x[:, 0] + x[:, 1] + arm * effect + rng.standard_normal(PATIENTS)
    return _both_estimators(table_of(x, arm, y), effect.mean())


def wrong_propensity(rng: Generator) -> Iterator[Record]:
    x, arm = _patients(rng, lambda x: 0.5 * x[:, 0] + np.abs(x[:, 1]) + 0.5 * x[:, 0] * x[:, 2] - 1)
    y = x[:, 0] + x[:, 1] + arm * (1 + x[:, 2]) + rng.standard_normal(PATIENTS)
    return _both_estimators(table_of(x, arm, y), 1 + x[:, 2].mean())


def missing_outcomes(rng: Generator) -> Iterator[Record]:
    x, arm = _patients(rng, lambda x: 0.5 * x[:, 0])
    y = x[:, 0] + arm * (0.5 + x[:, 1]) + rng.standard_normal(PATIENTS)
    y[rng.random(PATIENTS) < expit(x[:, 1] - 2)] = np.nan
    return _both_estimators(table_of(x, arm, y), 0.5 + x[:, 1].mean())


def dependent_censoring(rng: Generator, hazard: float) -> Iterator[Record]:
    """The sicker half of the treated leave at this `hazard`, and all the others at 0.1."""
    x, arm = _patients(rng, lambda x: 0.3 * x[:, 1])
    x[:, 0] = np.sign(x[:, 0])
    risks, time = _events(rng, x, arm)
    leaves = rng.exponential(1 / np.where(arm * x[:, 0] > 0, hazard, 0.1))
    table = table_of(x, arm, np.minimum(time, leaves)).assign(status=1 * (time <= leaves))
    truth = np.diff(risks).mean()
    yield average("default", fit(table, **_TIMED), truth)
    cured = fit(table, **_TIMED, censoring="features")
    yield average("censoring by features", cured, truth)
    yield average("and doubly robust", cured, truth, table)


def competing_death(rng: Generator) -> Iterator[Record]:
    """More of the treated die first. By default a death is taken for censoring."""
    x, arm = _patients(rng, lambda x: 0.3 * x[:, 1])
    risks, time = _events(rng, x, arm)
    dies = (time > 1) & (rng.random(PATIENTS) < 0.1 + 0.3 * arm)
    time, leaves = np.where(dies, rng.random(PATIENTS), time), rng.exponential(4, PATIENTS)
    table = table_of(x, arm, np.minimum(time, leaves)).assign(status=(time <= leaves) * (1 + dies))
    yield average("default", fit(table, **_TIMED, event=1), np.diff(risks).mean())
    yield average("competing", fit(table, **_TIMED, event=1, competing=2), np.diff(risks).mean())


def skewed_costs(rng: Generator) -> Iterator[Record]:
    """200 against 1,800. The cure estimates the effect on the logarithm, which is another thing."""
    x, arm = rng.standard_normal((PATIENTS, COLUMNS)), 1 * (np.arange(PATIENTS) < 200)
    costs = np.exp(0.3 * x[:, 0] + 0.2 * arm + 2 * rng.standard_normal(PATIENTS))
    table = table_of(x, arm, costs)
    yield average("default", fit(table), np.exp(0.3 * x[:, 0] + 2).mean() * np.expm1(0.2))
    yield average("log", fit(table, log="y"), 0.2)


def never_given(rng: Generator) -> Iterator[Record]:
    """Nobody with x0 below -1 is treated, and there the treatment would harm."""
    x, arm = _patients(rng, lambda x: np.where(x[:, 0] < -1, -np.inf, 0))
    effect = np.where(x[:, 0] < -1, -1, 1)
    table = table_of(x, arm, x[:, 0] + x[:, 1] + arm * effect + rng.standard_normal(PATIENTS))
    model, later = fit(table), table_of(rng.standard_normal((PATIENTS, COLUMNS)), arm, effect)
    yield average("default", model, effect.mean())
    yield average("where", fit(table, where="x0 >= -1"), 1)
    yield _flagged("new patients below -1", model, later[later["x0"] < -1])
    yield _flagged("other new patients", model, later[later["x0"] >= -1])


def wrong_unit(rng: Generator) -> Iterator[Record]:
    """New patients' weights come in grams."""
    x, arm = _patients(rng, lambda x: 0.5 * x[:, 0])
    y = 1 * (rng.random(PATIENTS) < expit(x[:, 0] + arm * x[:, 1]))
    table = table_of(x, arm, y).assign(x1=75 + 15 * x[:, 1])
    model = fit(table, family="binomial")
    yield _flagged("new patients, in grams", model, table[:100].assign(x1=1000 * table["x1"]))
    later = table_of(rng.standard_normal((PATIENTS, COLUMNS)), arm, y)
    yield _flagged("other new patients", model, later.assign(x1=75 + 15 * later["x1"]))


PITFALLS: dict[str, Callable[[Generator], Iterator[Record]]] = {
    "nothing-wrong": sound,
    "wrong-outcome-model": wrong_outcome,
    "wrong-propensity": wrong_propensity,
    "missing-outcomes": missing_outcomes,
    "mildly-dependent-censoring": partial(dependent_censoring, hazard=1.1),
    "dependent-censoring": partial(dependent_censoring, hazard=2),
    "competing-death": competing_death,
    "skewed-costs": skewed_costs,
    "never-given": never_given,
    "wrong-unit": wrong_unit,
}


def _patients(rng: Generator, log_odds: Callable[[Array], Array]) -> tuple[Array, Array]:
    x = rng.standard_normal((PATIENTS, COLUMNS))
    return x, 1 * (rng.random(PATIENTS) < expit(log_odds(x)))


def _events(rng: Generator, x: Array, arm: Array) -> tuple[Array, Array]:
    """Each arm's risk by time 1, and the time of the event."""
    risks = expit((x[:, 0] + 0.5 * x[:, 1])[:, None] - [0.5, 1])
    spared = rng.random(PATIENTS) > risks[np.arange(PATIENTS), arm]
    return risks, rng.random(PATIENTS) + spared


def _both_estimators(table: pd.DataFrame, truth: float) -> Iterator[Record]:
    model = fit(table)
    yield average("default", model, truth)
    yield average("doubly robust", model, truth, table)


def _flagged(name: str, model: HITSModel, patients: pd.DataFrame) -> Record:
    status = model.transform(patients)["ite_status"]
    return {"target": name, "unsupported": float((status == "unsupported").mean())}
