"""Doubly robust scores, and the models behind them. Each fold's are fitted on the other folds.

The cohort's rows have folds. One whose outcome is missing has a sampling weight, and no weight.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import get_args

import numpy as np
from scipy.special import softmax

from hits_spark.core.aggregates.cohort import FOLDS, Cohort, Rows, Totals, section
from hits_spark.core.aggregates.moments import Columns, Moments, pool
from hits_spark.core.arrays import Array, side_by_side
from hits_spark.core.nuisance.censoring import LEAST_CHANCE, Censoring
from hits_spark.core.nuisance.selection import RIDGE, Inputs, predictive_columns
from hits_spark.core.outcomes.binomial import BINOMIAL
from hits_spark.core.outcomes.family import Family
from hits_spark.core.regression.newton import MOST_PASSES, NewtonStep
from hits_spark.core.regression.predictor import LinearPredictor
from hits_spark.errors import HITSError
from hits_spark.options.calls import CLIP, AverageOptions
from hits_spark.options.declaration import options_of

POPULATIONS = get_args(options_of(AverageOptions)["over"].type)


@dataclass(frozen=True, eq=False)
class ArmScores:
    """A batch of m patients. A matrix has a column for each of K arms."""

    arm: Array
    outcome: Array
    seen: Array  # 0 if the outcome is unknown, or else one over the chance that it is known
    expected: Array  # (m, K)
    propensity: Array  # (m, K)
    floor: Array  # (K,) where each arm's propensity is clipped

    @property
    def received(self) -> Array:
        return self.arm[:, None] == np.arange(len(self.floor))

    @property
    def chance(self) -> Array:
        return np.maximum(self.propensity, self.floor)

    @property
    def scores(self) -> Array:
        """Unbiased for the outcome under an arm if either `expected` or its `chance` is right."""
        counted = self.received * self.seen[:, None]
        return self.expected + counted * (self.outcome[:, None] - self.expected) / self.chance

    @property
    def known(self) -> Array:
        """Who had the arm, and has a known outcome."""
        return self.received & (self.seen > 0)[:, None]

    @property
    def clipped(self) -> Array:
        return self.propensity < self.floor

    def within(self, pair: tuple[int, int]) -> "ArmScores":
        """For a study of the patients who had one of these two arms."""
        either = self.propensity[:, pair].sum(axis=1, keepdims=True)
        return replace(self, propensity=self.propensity / np.maximum(either, 1e-300))

    def population_weights(self, pair: tuple[int, int], over: str) -> tuple[Array, Array]:
        """How much each patient counts in a population: given their features, and their arm too.

        The second is the first plus its first-order error, so a mean that is weighted by it needs
        no correction for having estimated the propensity.
        """
        chance, received = self.chance[:, pair], self.received[:, pair]
        if over == "all":
            return np.ones(len(chance)), np.ones(len(chance))
        if over == "overlap":
            other = chance[:, ::-1] / chance.sum(axis=1, keepdims=True)
            return chance[:, 0] * other[:, 0], (received * other**2).sum(axis=1)
        side = ("treated", "control").index(over)
        return chance[:, side], received[:, side].astype(float)


_SETTLED = 0.1  # a squared step, in standard errors; the last is taken without a pass
_LEVEL_RIDGE = 1e-4
# After the design, in the first pass's moments.
_OUTCOME, _RECORDED, _ARM = -3, -2, -1

Task = tuple[str, int]  # "outcome", "recorded" or "arm" (against the first), and the arm


class CannotCrossFit(HITSError):
    """The table is sound, but cannot bear these models."""


@dataclass(frozen=True, eq=False)
class Plan:
    """What the models take from the study."""

    family: Family
    columns: Columns
    candidates: Array  # the columns that the models may use
    outcome_means: Array  # by arm, roughly
    censoring: Censoring | None
    penalised: bool
    with_propensity: bool
    fewest: int  # of each arm, with a known outcome, outside every fold

    def at_horizon(self, rows: Rows) -> Rows:
        return rows if self.censoring is None else self.censoring(rows)


@dataclass(frozen=True, eq=False)
class _Ridge:
    """A small regression with a normal prior on its slopes. Its estimate is its step's goal."""

    step: NewtonStep
    precision: float
    settled: bool = False

    def __call__(self, x: Array) -> Array:
        return self.step.family.mean(self.step.goal(x))

    def sums(self, x: Array, response: Array, weight: Array) -> Totals:
        weights = np.array([weight.sum(), weight @ weight])
        return self.step.sums(x, response, weight) | {"weights": weights}

    def updated(self, sums: Totals) -> "_Ridge":
        step, at, working = self.step, self.step.goal, sums["moments"]
        to_patients, is_linear = np.divide(*sums["weights"]), step.family.is_linear
        # The level's own small prior keeps it finite where every response is the same.
        prior = np.full(len(at.slopes) + 1, self.precision)
        prior[-1] = 0 if is_linear else min(self.precision, _LEVEL_RIDGE)
        penalties = [prior @ np.append(p.slopes, p.level) ** 2 / 2 for p in step.points]
        if shorter := step.shortened(to_patients * sums["losses"] + penalties):
            return replace(self, step=replace(step, goal=shorter))
        mean = np.append(working.mean[:-1], 1)
        information = np.pad(working.scatter[:-1, :-1], (0, 1)) + working.weight * np.outer(
            mean, mean
        )
        score = to_patients * sums["gradient"] - prior * np.append(at.slopes, at.level)
        change = np.linalg.solve(to_patients * information + np.diag(prior), score)
        goal = replace(at, level=at.level + change[-1], slopes=at.slopes + change[:-1])
        settled = is_linear or change @ score < _SETTLED
        return _Ridge(replace(step, start=at, goal=goal), self.precision, settled)


@dataclass(frozen=True, eq=False)
class _FoldModels:
    inputs: Inputs
    refits: Mapping[Task, _Ridge]


@dataclass(frozen=True, eq=False)
class CrossFit:
    plan: Plan
    folds: Sequence[_FoldModels]
    shares: Array  # of the arms

    @classmethod
    def of(cls, cohort: Cohort, plan: Plan) -> "CrossFit":
        """One pass chooses each fold's columns, and a few more fit all the models together."""
        totals = cohort.total(partial(_moments, plan), "Choosing the confounders")
        moments, arms = section(totals, "moments"), range(len(plan.outcome_means))
        folds = [
            _start(plan, [_training(totals, a, fold, plan.fewest) for a in arms])
            for fold in range(FOLDS)
        ]
        weights = np.bincount([arm for arm, _ in moments], [m.weight for m in moments.values()])
        fit = cls(plan, folds, weights / weights.sum())
        for _ in range(MOST_PASSES):
            if all(refit.settled for models in fit.folds for refit in models.refits.values()):
                return fit
            fit = fit._updated(cohort.total(fit._sums, "Cross-fitting"))
        raise CannotCrossFit(
            f"The propensity or the outcome model did not settle in {MOST_PASSES} passes. Most "
            "likely some features separate the arms. Use penalty='scaled', or exclude them."
        )

    def __call__(self, rows: Rows, propensity: Array | None = None) -> ArmScores:
        """`propensity` is (m, K), if it is known. Runs on an executor."""
        shape, recorded = (len(rows.arm), len(self.shares)), np.ones(len(rows.arm))
        expected, log_odds = np.zeros(shape), np.zeros(shape)
        for fold, models in enumerate(self.folds):
            members = np.flatnonzero(rows.fold == fold)
            x = models.inputs(rows.design[members])
            for (kind, arm), refit in models.refits.items():
                if kind == "outcome":
                    expected[members, arm] = refit(x)
                elif kind == "arm":
                    log_odds[members, arm] = refit.step.goal(x)
                else:
                    in_arm = rows.arm[members] == arm
                    recorded[members[in_arm]] = np.maximum(refit(x[in_arm]), LEAST_CHANCE)
        rows = self.plan.at_horizon(rows)
        return ArmScores(
            arm=rows.arm,
            outcome=rows.outcome,
            seen=rows.weight / rows.sampling_weight / recorded,
            expected=expected,
            propensity=softmax(log_odds, axis=1) if propensity is None else propensity,
            floor=np.minimum(CLIP, self.shares / 10),
        )

    def _sums(self, rows: Rows) -> Totals:
        recorded, rows = rows.weight > 0, self.plan.at_horizon(rows)
        totals: Totals = {}
        for fold, models in enumerate(self.folds):
            x, training = models.inputs(rows.design), rows.fold != fold
            for (kind, arm), refit in models.refits.items():
                in_arm = rows.arm == arm
                response, weight = {
                    "outcome": (rows.outcome, rows.weight * in_arm),
                    "recorded": (recorded, rows.sampling_weight * in_arm),
                    "arm": (in_arm, rows.sampling_weight * (in_arm | (rows.arm == 0))),
                }[kind]
                if not refit.settled and (counted := training & (weight > 0)).any():
                    sums = refit.sums(x[counted], response[counted], weight[counted])
                    totals |= {((fold, kind, arm), name): part for name, part in sums.items()}
        return totals

    def _updated(self, totals: Totals) -> "CrossFit":
        def refits(fold: int) -> Iterator[tuple[Task, _Ridge]]:
            for task, refit in self.folds[fold].refits.items():
                yield (
                    task,
                    refit if refit.settled else refit.updated(section(totals, (fold, *task))),
                )

        folds = [replace(models, refits=dict(refits(k))) for k, models in enumerate(self.folds)]
        return replace(self, folds=folds)


def _moments(plan: Plan, rows: Rows) -> Totals:
    """By arm and fold, of the design and the three responses. Runs on an executor."""
    assert rows.fold is not None
    weighted, usual = plan.at_horizon(rows), np.take(plan.outcome_means, rows.arm)
    # An unknown outcome stands at the mean, so that all the responses share one Gram matrix.
    outcome = usual + weighted.weight / rows.sampling_weight * (weighted.outcome - usual)
    responses = np.column_stack([outcome, rows.weight > 0, rows.arm])
    design, totals = rows.design[:, plan.candidates], Totals()
    for cell in np.unique(rows.arm * FOLDS + rows.fold).tolist():
        members = rows.arm * FOLDS + rows.fold == cell
        joined = side_by_side([design[members], responses[members]])
        totals["moments", divmod(cell, FOLDS)] = Moments.of(joined, rows.sampling_weight[members])
        totals["known", divmod(cell, FOLDS)] = int((weighted.weight[members] > 0).sum())
    return totals


def _training(totals: Totals, arm: int, fold: int, fewest: int) -> Moments:
    cells = [(arm, k) for k in range(FOLDS) if k != fold and ("moments", (arm, k)) in totals]
    if sum(totals["known", cell] for cell in cells) < fewest:
        raise CannotCrossFit(
            f"Doubly robust scores are cross-fitted, which takes {fewest} patients of "
            "each arm with a known outcome outside every fold. This table has too few patients, "
            "or too few different values of `cluster` or `id`."
        )
    return pool([totals["moments", cell] for cell in cells])


def _start(plan: Plan, arms: list[Moments]) -> _FoldModels:
    """All of a fold's models share the columns that predict any of their responses."""
    problems: dict[Task, tuple[Moments, int]] = {}
    for arm, sums in enumerate(arms):
        problems["outcome", arm] = sums, _OUTCOME
        if sums.variance[_RECORDED]:
            problems["recorded", arm] = sums, _RECORDED
        if arm and plan.with_propensity:
            problems["arm", arm] = arms[0] + sums, _ARM
    width, patients = len(plan.candidates), min(sums.effective_count for sums in arms)
    chosen = [
        predictive_columns(sums, width, response, patients) if plan.penalised else np.arange(width)
        for sums, response in problems.values()
    ]
    inputs = Inputs(plan.columns, plan.candidates[np.unique(np.concatenate(chosen))])

    def flat(kind: str, arm: int) -> _Ridge:
        sums, response = problems[kind, arm]
        family, zeros = plan.family if kind == "outcome" else BINOMIAL, np.zeros(len(inputs.chosen))
        mean = sums.mean[response] / (arm if kind == "arm" else 1)
        low, high = family.mean_range
        start = LinearPredictor(
            family.link(np.clip(mean, low + 1e-4, high - 1e-4)).item(), zeros, zeros
        )
        ridge = RIDGE / 50 if family.is_linear else RIDGE
        step = NewtonStep(family, start, start, tries=2)  # a pass takes a step of many models
        return _Ridge(step, ridge if plan.penalised else 1e-8)

    return _FoldModels(inputs, {task: flat(*task) for task in problems})
