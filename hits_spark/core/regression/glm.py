"""The Lasso for a family that is not linear, by Newton steps that each take one pass.

A pass sums only the columns that are in the fit or near to entering it. The last sums them all.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hits_spark.core.aggregates.cohort import Cohort, Rows, Totals, section
from hits_spark.core.aggregates.moments import Moments
from hits_spark.core.arrays import Array
from hits_spark.core.outcomes.family import Family
from hits_spark.core.regression.arm import Arm
from hits_spark.core.regression.linear import ArmProblem, refit_columns
from hits_spark.core.regression.newton import MOST_PASSES, NewtonStep
from hits_spark.core.regression.predictor import LinearPredictor
from hits_spark.core.settings import Settings, universal_level
from hits_spark.errors import HITSError

_NARROW_FROM = 100  # columns; with fewer, summing them all costs no more
# A column's pull is its gradient over the penalty, so it enters at 1. The next pass sums it from
# the first of these, and the search does not end without it from the second.
_WATCHED, _NEEDED = 0.5, 0.8
_LIKELY_LAST = 3.0  # standard errors: after so short a step, the next is seldom needed


def fit_glm(cohort: Cohort, problems: Sequence[ArmProblem], settings: Settings) -> list[Arm]:
    """Fit every arm, in shared passes. `problems` hold the moments of the outcome itself."""
    searches = [_Search.start(problem, settings) for problem in problems]
    unpenalised = settings.penalty == 0
    refits = settings.method == "refit" and not unpenalised
    # Steps are measured in standard errors, and the last one is taken without a pass.
    close_enough = 1e-7 if unpenalised else 0.5
    _descend(cohort, searches, _Search.lasso, close_enough=close_enough, final=not refits)
    lassos = [search.lasso() for search in searches]
    chosen = refit_columns(
        [s.problem for s in searches], lassos, [s.penalty for s in searches], settings
    )
    for search, lasso, active in zip(searches, lassos, chosen, strict=True):
        search.hold(lasso, active)
    if refits:
        _descend(cohort, searches, _Search.refit, close_enough=0.2, final=True, at_least=1)
    return [search.arm(settings) for search in searches]


@dataclass(eq=False)
class _Search:
    """One arm's progress. `problem` is the quadratic model of the likelihood about `predictor`."""

    family: Family
    predictor: LinearPredictor
    problem: ArmProblem
    plain: Moments  # before weighting
    penalty: float
    pull: Array
    summed: Array  # whether each column is in `problem`
    held: tuple[Array, Array] | None = None  # the Lasso and the refit's columns, over the design
    retry: LinearPredictor | None = None

    @classmethod
    def start(cls, plain: ArmProblem, settings: Settings) -> "_Search":
        """With no slopes every patient has the same weight, so the first step needs no pass."""
        moments, rate = plain.moments, float(plain.moments.mean[-1])
        family = settings.outcome_family
        level = family.link(np.array(rate)).item()
        slope = family.slope(np.array(level)).item()
        units = np.append(np.ones(len(moments.mean) - 1), 1 / slope)
        working = replace(
            moments,
            weight=moments.weight * slope,
            mean=np.append(moments.mean[:-1], level),
            scatter=moments.scatter * np.outer(units, units * slope),
        )
        problem = replace(plain, moments=working)
        scaled = np.sqrt(slope) * universal_level(plain.size, len(plain.live))
        penalty = float(scaled if isinstance(settings.penalty, str) else settings.penalty)
        flat, everything = problem.predictor(np.zeros(len(plain.live))), np.ones(len(units) - 1)
        search = cls(family, flat, problem, moments, penalty, everything, everything > 0)
        slopes = problem.predictor(search.lasso()).slopes
        search.update_pull(working.scatter[:-1] @ np.append(-slopes, 1))
        return search

    @property
    def noise(self) -> float:
        return self.plain.weight / self.problem.moments.weight

    @property
    def spread(self) -> Array:
        """Of each column before weighting: the unit of its penalty."""
        return np.sqrt(self.plain.variance[:-1])

    def update_pull(self, gradient: Array) -> None:
        """Set each column's pull. Once the refit's columns are held, no other can enter."""
        limit = self.penalty * self.spread * self.plain.weight
        self.pull = np.divide(abs(gradient), limit, out=np.ones_like(limit), where=limit > 0)
        self.pull *= (self.spread > 0) & self.problem.columns.distinct
        if self.held is not None:
            self.pull = self.held[1] * 1.0

    def lasso(self) -> Array:
        live = self.problem.live
        units = self.spread[live] / self.problem.columns.scale[live]
        return replace(self.problem.regression, units=units).lasso(self.penalty * self.noise)

    def hold(self, lasso: Array, active: Array) -> None:
        live, width = self.problem.live, len(self.pull)
        self.held = np.zeros(width), np.isin(np.arange(width), live[active])
        self.held[0][live], self.pull = lasso, self.held[1] * 1.0

    def refit(self) -> Array:
        assert self.held is not None
        active = np.flatnonzero(self.held[1][self.problem.live])
        return self.problem.regression.least_squares(active)

    def arm(self, settings: Settings) -> Arm:
        assert self.held is not None
        lasso, chosen = (values[self.problem.live] for values in self.held)
        return self.problem.arm(settings, self.penalty, lasso, np.flatnonzero(chosen), self.noise)

    def step_to(self, goal: LinearPredictor) -> NewtonStep:
        """The refit adds one average patient a coefficient, to keep it finite (Clogg)."""
        added = 0 if self.held is None else self.held[1].sum() + 1
        prior = added / (self.problem.size + added)
        return NewtonStep(self.family, self.predictor, goal, float(self.plain.mean[-1]), prior)

    def distance(self, goal: LinearPredictor) -> float:
        moments, slopes = self.problem.moments, goal.slopes - self.predictor.slopes
        level, moved = goal.level - self.predictor(goal.centre[None])[0], np.flatnonzero(slopes)
        across = slopes[moved] @ moments.scatter[np.ix_(moved, moved)] @ slopes[moved]
        squared = moments.weight * level**2 + across
        return float(np.sqrt(max(squared, 0) * self.problem.size / self.plain.weight))

    def learn(self, step: NewtonStep, sums: Totals, summed: Array) -> None:
        """Move to the step's goal, unless part of the way there is clearly better."""
        objective = sums["losses"] / self.plain.weight
        if self.held is None:
            objective += [self.penalty * np.abs(at.slopes) @ self.spread for at in step.points]
        self.retry = None if self.retry else step.shortened(objective * self.problem.size)
        if self.retry is None:
            self.problem = replace(self.problem, moments=_over_all(sums["moments"], summed))
            self.predictor, self.summed, gradient = step.goal, summed, sums["gradient"]
            self.update_pull(gradient[:-1] - gradient[-1] * self.plain.mean[:-1])


def _descend(
    cohort: Cohort,
    searches: Sequence[_Search],
    solve: Callable[[_Search], Array],
    *,
    close_enough: float,
    final: bool,
    at_least: int = 0,
) -> None:
    """If this is the `final` descent, each search ends with a problem over all the columns."""
    for passes in range(MOST_PASSES):
        goals = [search.retry or search.problem.predictor(solve(search)) for search in searches]
        pairs = list(zip(searches, goals, strict=True))
        distance = max(search.distance(goal) for search, goal in pairs)
        complete = all(s.summed[final | (s.pull > _NEEDED)].all() for s in searches)
        if passes >= at_least and distance < close_enough and complete:
            return
        wanted = np.any([(s.pull > _WATCHED) | (goal.slopes != 0) for s, goal in pairs], axis=0)
        if len(wanted) < _NARROW_FROM or wanted.mean() > 0.5 or (final and distance < _LIKELY_LAST):
            wanted[:] = True
        steps = [search.step_to(goal) for search, goal in pairs]
        columns = None if wanted.all() else np.flatnonzero(wanted)
        totals = cohort.total(partial(_sums, steps, columns), "Taking a Newton step")
        for arm, (search, step) in enumerate(zip(searches, steps, strict=True)):
            search.learn(step, section(totals, arm), wanted)
    raise HITSError(
        f"The fit did not settle in {MOST_PASSES} passes. Most likely some features "
        "separate the events from the rest. Use penalty='scaled', or exclude those features."
    )


def _sums(steps: Sequence[NewtonStep], columns: Array | None, rows: Rows) -> Totals:
    return {
        (arm, name): value
        for arm, each in rows.by_arm()
        for name, value in steps[arm].sums(each.design, each.outcome, each.weight, columns).items()
    }


def _over_all(moments: Moments, summed: Array) -> Moments:
    """Over the whole design, in which the columns that were not `summed` look constant."""
    if summed.all():
        return moments
    places = np.append(summed, True)
    mean, scatter = np.zeros(len(places)), np.zeros((len(places),) * 2)
    mean[places], scatter[np.ix_(places, places)] = moments.mean, moments.scatter
    return replace(moments, mean=mean, scatter=scatter)
