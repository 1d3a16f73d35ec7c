"""The penalised logistic fit, by Newton steps that each take one pass of weighted moments.

A pass sums only the columns that are in the fit or near to entering it. The last sums them all.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hits_spark.core.aggregates.cohort import Cohort
from hits_spark.core.aggregates.moments import Moments
from hits_spark.core.arrays import Array
from hits_spark.core.family import FAMILIES
from hits_spark.core.regression.arm import Arm
from hits_spark.core.regression.linear import ArmProblem, refit_columns
from hits_spark.core.regression.newton_pass import SHARES, NewtonPass, Trial
from hits_spark.core.regression.predictor import LinearPredictor
from hits_spark.core.settings import Settings, universal_level
from hits_spark.errors import HITSError

_MOST_PASSES = 25
_NARROW_FROM = 100  # columns; with fewer, summing them all costs no more
# A column's pull is its gradient over the penalty, so it enters at 1. The next pass sums it from
# the first of these, and the search does not end without it from the second.
_WATCHED, _NEEDED = 0.5, 0.8
_LIKELY_LAST = 3.0  # standard errors: after so short a step, the next is seldom needed


def fit_logistic(cohort: Cohort, problems: Sequence[ArmProblem], settings: Settings) -> list[Arm]:
    """Fit every arm, in shared passes. `problems` hold the moments of the 0/1 outcome."""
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
        level, slope = float(FAMILIES["binomial"].link(np.array(rate))), rate * (1 - rate)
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
        search = cls(flat, problem, moments, penalty, everything, everything > 0)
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

    def trial(self, goal: LinearPredictor) -> Trial:
        """The refit adds one average patient a coefficient, to keep it finite (Clogg)."""
        added = 0 if self.held is None else self.held[1].sum() + 1
        prior = added / (self.problem.size + added)
        return Trial(self.predictor, goal, float(self.plain.mean[-1]), prior)

    def distance(self, goal: LinearPredictor) -> float:
        moments, slopes = self.problem.moments, goal.slopes - self.predictor.slopes
        level, moved = goal.level - self.predictor(goal.centre[None])[0], np.flatnonzero(slopes)
        across = slopes[moved] @ moments.scatter[np.ix_(moved, moved)] @ slopes[moved]
        squared = moments.weight * level**2 + across
        return float(np.sqrt(max(squared, 0) * self.problem.size / self.plain.weight))

    def learn(self, goal: LinearPredictor, losses: Array, gradient: Array, sums: Moments) -> bool:
        """Move to `goal`, unless part of the way there is clearly better."""
        points = [self.predictor.toward(goal, share) for share in SHARES]
        objective = losses / self.plain.weight
        if self.held is None:
            objective += [self.penalty * np.abs(point.slopes) @ self.spread for point in points]
        best = int(np.argmin(objective))
        if self.retry is None and objective[0] - objective[best] > 0.1 / self.problem.size:
            self.retry = points[best]
            return False
        self.predictor, self.problem, self.retry = goal, replace(self.problem, moments=sums), None
        self.update_pull(gradient[:-1] - gradient[-1] * self.plain.mean[:-1])
        return True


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
    for passes in range(_MOST_PASSES):
        goals = [search.retry or search.problem.predictor(solve(search)) for search in searches]
        pairs = list(zip(searches, goals, strict=True))
        distance = max(search.distance(goal) for search, goal in pairs)
        complete = all(s.summed[final | (s.pull > _NEEDED)].all() for s in searches)
        if passes >= at_least and distance < close_enough and complete:
            return
        wanted = np.any([(s.pull > _WATCHED) | (goal.slopes != 0) for s, goal in pairs], axis=0)
        if len(wanted) < _NARROW_FROM or wanted.mean() > 0.5 or (final and distance < _LIKELY_LAST):
            wanted[:] = True
        trials = [search.trial(goal) for search, goal in pairs]
        step = NewtonPass(trials, None if wanted.all() else np.flatnonzero(wanted))
        totals = cohort.total(step, "Taking a Newton step")
        for arm, (search, goal) in enumerate(pairs):
            sums = step.moments(totals, arm)
            if search.learn(goal, totals["losses", arm], totals["gradient", arm], sums):
                search.summed = wanted
    raise HITSError(
        f"The logistic fit did not settle in {_MOST_PASSES} passes. Most likely some features "
        "separate the events from the rest. Use penalty='scaled', or exclude those features."
    )
