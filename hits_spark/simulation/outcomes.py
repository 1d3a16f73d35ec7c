"""Outcomes as medicine records them: censored times, counts and costs.

Each design is fitted by the family that suits it, and by the one that a user might reach for first.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, log_ndtr

from hits_spark.api.model import HITS, HITSModel
from hits_spark.api.sites import SharedEncoding
from hits_spark.core.arrays import Array
from hits_spark.errors import HITSError
from hits_spark.simulation.records import RecordDesign
from hits_spark.simulation.studies import (
    average,
    fit,
    measure,
    one_model,
    patients,
    quietly,
    table_of,
)
from hits_spark.simulation.trial import Record

Generator = np.random.Generator
Study = tuple[pd.DataFrame, Array]  # a table, and each patient's (n, 2) true outcomes by arm
TIMED: dict[str, Any] = {"observed": "status", "horizon": 1.0}


def prognosis(
    rng: Generator, size: int, spread: float, confounding: float
) -> tuple[Array, Array, Array]:
    """Ten features, a score of four of them with this standard deviation, and the arm."""
    x = rng.standard_normal((size, 10))
    arm = rng.random(size) < expit(confounding * (x[:, 0] + x[:, 4]))
    return x, spread * x[:, :4].sum(axis=1) / 2, arm * 1


def own(by_arm: Array, arm: Array) -> Array:
    return by_arm[np.arange(len(arm)), arm]


def followed(x: Array, arm: Array, *times: Array) -> pd.DataFrame:
    """`times` are those of leaving, of the event, and of any competing event."""
    return table_of(x, arm, np.min(times, axis=0)).assign(status=np.argmin(times, axis=0))


def cut_records(rng: Generator, ratio: float = 1.0, size: int = 8000) -> Study:
    """Entry is over two and a half horizons, and all records end on one day. The new drug's share
    grows, and the year of entry is a feature."""
    x, entry = rng.standard_normal((size, 5)), rng.uniform(0, 2.5, size)
    arm = 1 * (rng.random(size) < expit(entry - 1.25 + 0.5 * x[:, 0]))
    hazards = 0.2 * np.outer(np.exp(0.6 * x[:, 0] + 0.4 * x[:, 1]), [1, ratio])
    leaves = np.minimum(2.5 - entry, rng.exponential(5, size))
    table = followed(x, arm, leaves, rng.exponential(1 / own(hazards, arm)))
    return table.assign(year=np.floor(2 * entry)), -np.expm1(-hazards)


def data_cut(rng: Generator, ratio: float) -> Iterator[Record]:
    table, risks = cut_records(rng, ratio)
    model, truth = fit(table, **TIMED, family="hazard"), np.diff(risks).mean()
    yield average("hazard", model, truth)
    yield average("hazard: doubly robust", model, truth, table)
    for row, risk in zip(("control", "treated"), risks.mean(axis=0), strict=True):
        yield measure(f"hazard: risk of the {row}", model, row, risk)
    yield measure("hazard: hazard ratio", model, "hazard_ratio", ratio)
    weighted = fit(table, **TIMED, family="binomial")
    yield average("binomial", weighted, truth)
    yield measure("binomial: risk of the control", weighted, "control", risks[:, 0].mean())


def proportional(rng: Generator, mean_time: bool, size: int = 4000, leaving: float = 1.2) -> Study:
    """The hazard ratio is 0.6 for all. By default, 65% leave before their outcome is known."""
    x, score, arm = prognosis(rng, size, 1.0, 0.5)
    hazards = 0.15 * np.outer(np.exp(score), [1, 0.6])
    times = rng.exponential(1 / leaving, size), rng.exponential(1 / own(hazards, arm))
    return followed(x, arm, *times), -np.expm1(-hazards) / (hazards if mean_time else 1)


def constant_ratio(rng: Generator, mean_time: bool) -> Iterator[Record]:
    table, outcomes = proportional(rng, mean_time)
    hazard = TIMED | {"family": "hazard", "measure": "time" if mean_time else "risk"}
    weighted = TIMED | {"family": "gaussian" if mean_time else "binomial"}
    yield from _compared(table, outcomes, hazard, weighted)
    yield one_model("Cox", table, np.diff(outcomes)[:, 0], **hazard)


def drifting(rng: Generator, size: int = 4000) -> Study:
    """The first feature raises the hazard early and lowers it late, and so does the drug. Both the
    feature and the arm say who leaves."""
    x, score, arm = prognosis(rng, size, 0.5, 0.8)
    early, late = (
        0.4 * np.exp((score + sign * 0.9 * x[:, 0])[:, None] + [0, sign * 0.5]) for sign in (1, -1)
    )
    first, second = (rng.exponential(1 / own(each, arm)) for each in (early, late))
    leaves = rng.exponential(1 / np.where(arm, 1.5, 0.3))
    table = followed(x, arm, leaves, np.where(first < 0.5, first, 0.5 + second))
    return table, -np.expm1(-(early + late) / 2)


def crossing_features(rng: Generator) -> Iterator[Record]:
    table, risks = drifting(rng)
    yield from _compared(table, risks, TIMED | {"family": "hazard"}, TIMED | {"family": "binomial"})


def crossing(rng: Generator, size: int = 4000) -> Study:
    """As surgery does, the treatment triples the hazard at first, and then cuts it to a third."""
    x, score, arm = prognosis(rng, size, 1.0, 0.5)
    early, late = (0.3 * np.outer(np.exp(score), [1, ratio]) for ratio in (3, 1 / 3))
    first, second = (rng.exponential(1 / own(each, arm)) for each in (early, late))
    time = np.where(first < 0.15, first, 0.15 + second)
    return followed(x, arm, rng.exponential(1, size), time), -np.expm1(-0.15 * early - 0.85 * late)


def crossing_arms(rng: Generator) -> Iterator[Record]:
    yield from _compared(*crossing(rng), TIMED | {"family": "hazard"})


def competing(rng: Generator, mean_time: bool, size: int = 4000) -> Iterator[Record]:
    """With weights, and in 200 practices that each have a hazard of their own for both events."""
    x, score, arm = prognosis(rng, size, 0.8, 0.5)
    practice, weight = rng.integers(200, size=size), rng.uniform(0.5, 2, size)
    events = 0.3 * np.exp(score[:, None] + np.outer(0.4 * x[:, 5] - 0.4, [0, 1]))
    deaths = 0.3 * np.outer(np.exp(0.6 * x[:, 0] + 0.5 * x[:, 6]), [1, 1.4])
    # Patients of one practice share their luck, which leaves each one's own hazards as they are.
    luck = 0.4 * rng.standard_normal((2, 200))[:, practice] + 0.84**0.5 * rng.standard_normal(
        (2, size)
    )
    times = -log_ndtr(luck) / [own(events, arm), own(deaths, arm)]
    table = followed(x, arm, rng.exponential(1.5, size), *times).assign(
        practice=practice, weight=weight
    )
    total = events + deaths
    outcomes = events / total * (1 + np.expm1(-total) / total if mean_time else -np.expm1(-total))
    study = TIMED | {"family": "hazard", "measure": "time" if mean_time else "risk", "competing": 2}
    yield from _compared(table, outcomes, study | {"cluster": "practice", "weight": "weight"})


def amounts(rng: Generator, costs: bool, size: int = 10_000) -> Study:
    """A trial of a drug that takes 40% off everyone's. Counts are overdispersed, and the treated
    are followed for longer. A third of the costs are zero."""
    x, score, arm = prognosis(rng, size, 0.9, 0)
    means, years = np.outer(np.exp(score), [1, 0.6]), rng.uniform(0.3, 2, size) * (1 + 0.3 * arm)
    if costs:
        means = 2000 * means
        spent = rng.exponential(1.5 * own(means, arm)) * (rng.random(size) < 2 / 3)
        return table_of(x, arm, spent), means
    counts = rng.poisson(own(means, arm) * years * rng.gamma(3, 1 / 3, size))
    return table_of(x, arm, counts).assign(years=years), means


def counts(rng: Generator) -> Iterator[Record]:
    table, rates = amounts(rng, costs=False)
    study = {"family": "poisson", "exposure": "years"}
    yield from _compared(table, rates, study)
    yield from _compared(
        table.assign(y=table["y"] / table["years"]),
        rates,
        None,
        {"family": "gaussian", "weight": "years"},
    )
    yield one_model("Poisson regression", table, np.diff(rates)[:, 0], **study)


def costs(rng: Generator) -> Iterator[Record]:
    table, means = amounts(rng, costs=True)
    yield from _compared(table, means, {"family": "poisson"}, {"family": "gaussian"})
    yield one_model("Poisson regression", table, np.diff(means)[:, 0], family="poisson")


def halved_odds(rng: Generator, size: int = 12_000) -> Study:
    x, score, arm = prognosis(rng, size, 1.2, 0.5)
    risks = expit(score[:, None] - 2.4 + np.log([1, 0.5]))
    return table_of(x, arm, 1 * (rng.random(size) < own(risks, arm))), risks


def across_sites(table: pd.DataFrame) -> HITSModel:
    study = HITS(treatment="arm", outcome="y", variance="model", event_is="bad")
    with quietly():
        shared = SharedEncoding.learn(study, table)
        first, second, third = (shared.moments(table[k::3], f"site {k}") for k in range(3))
        return (first + second + third).fit()


def sites(rng: Generator) -> Iterator[Record]:
    table, risks = halved_odds(rng)
    truth = np.diff(risks)[:, 0]
    for name, model in (
        ("sites", across_sites(table)),
        ("binomial", fit(table, family="binomial")),
    ):
        yield average(name, model, truth.mean())
        yield from patients(name, model, table, truth)


def harmed_at_the_extremes(rng: Generator, size: int = 6000) -> Study:
    """A trial. The drug lowers the outcome, but raises it at both ends of the first feature."""
    x, score, arm = prognosis(rng, size, 1.4, 0)
    means = score[:, None] + np.outer(np.where(abs(x[:, 0]) > 1.5, 0.5, -0.5), [0, 1])
    return table_of(x, arm, own(means, arm) + rng.standard_normal(size)), means


def hidden_harm(rng: Generator) -> Iterator[Record]:
    table, means = harmed_at_the_extremes(rng)
    for name, expand in (("default", ()), ("expand", ("splines", "interactions"))):
        model = fit(table, expand=expand)
        yield average(name, model, np.diff(means).mean())
        yield from patients(name, model, table, np.diff(means)[:, 0])


def log_ratio(rng: Generator) -> Iterator[Record]:
    """The drug halves every cost, in whatever unit."""
    x, score, arm = prognosis(rng, 4000, 0.5, 0)
    dollars = 5000 * np.exp(score + rng.standard_normal(len(arm))) / 2**arm
    for name, unit in (("dollars", 1), ("thousands", 1000)):
        yield measure(
            f"ratio in {name}", fit(table_of(x, arm, dollars / unit), log="y"), "ratio", 0.5
        )


_CODED = RecordDesign("few events", 1500, columns=500, controls_each=2, confounding=0.5, world=8)


def few_events(rng: Generator) -> Iterator[Record]:
    """500 codes, and about 100 events by the horizon, though many more come later."""
    members, arm = _CODED.members(rng)
    x = _CODED.source.design[members]
    score = 0.5 * _CODED.expected(x)[:, 0]
    hazards = 0.04 * np.outer(np.exp(score) / np.exp(score).mean(), [1, 0.7])
    table = followed(x, arm, rng.exponential(1.1, len(arm)), rng.exponential(1 / own(hazards, arm)))
    for family in ("hazard", "binomial"):
        try:
            model = fit(table, **TIMED, family=family)
            yield average(family, model, np.diff(-np.expm1(-hazards)).mean()) | {"error_rate": 0.0}
        except HITSError:
            yield {"target": family, "error_rate": 1.0}


def _compared(
    table: pd.DataFrame,
    outcomes: Array,
    suited: dict[str, Any] | None,
    first: dict[str, Any] | None = None,
) -> Iterator[Record]:
    truth = np.diff(outcomes)[:, 0]
    mean = np.average(truth, weights=table.get("weight"))
    for study in filter(None, (suited, first)):
        name, model = study["family"], fit(table, **study)
        yield average(name, model, mean)
        if study is suited or "horizon" in study:
            yield average(f"{name}: doubly robust", model, mean, table)
        yield from patients(name, model, table, truth)


OUTCOMES: dict[str, Callable[[Generator], Iterator[Record]]] = {
    "data-cut": partial(data_cut, ratio=1.0),
    "data-cut-with-effect": partial(data_cut, ratio=0.6),
    "constant-hazard-ratio": partial(constant_ratio, mean_time=False),
    "constant-hazard-ratio-time": partial(constant_ratio, mean_time=True),
    "crossing-features": crossing_features,
    "crossing-arms": crossing_arms,
    "competing-hazards": partial(competing, mean_time=False),
    "competing-hazards-time": partial(competing, mean_time=True),
    "counts": counts,
    "costs": costs,
    "sites": sites,
    "hidden-harm": hidden_harm,
    "log-ratio": log_ratio,
    "few-events": few_events,
}
