"""The penalised logistic fit, by Newton steps that each take one pass of weighted moments."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hits_spark.core.aggregates.cohort import Cohort, Rows
from hits_spark.core.aggregates.totals import Totals
from hits_spark.core.arrays import Array
from hits_spark.core.family import FAMILIES
from hits_spark.core.regression.arm import Arm
from hits_spark.core.regression.linear import ArmProblem, supports
from hits_spark.core.regression.predictor import LinearPredictor
from hits_spark.core.settings import Settings, universal_level
from hits_spark.errors import HITSError

_BINOMIAL = FAMILIES["binomial"]
_MOST_PASSES = 25
# Along a rare code a full step can overshoot, so each pass also tries these shares of it.
_SHARES = 0.5 ** np.arange(8)


def fit_logistic(cohort: Cohort, problems: Sequence[ArmProblem], settings: Settings) -> list[Arm]:
    """Fit every arm, in shared passes. `problems` hold the moments of the 0/1 outcome."""
    searches = [_Search.start(problem, settings) for problem in problems]
    unpenalised = settings.penalty == 0
    # Steps are measured in standard errors, and the last one is taken without a pass.
    _descend(cohort, searches, _Search.lasso, close_enough=1e-7 if unpenalised else 0.5)
    lassos = [search.lasso() for search in searches]
    chosen = supports(
        [s.problem for s in searches], lassos, [s.penalty for s in searches], settings
    )
    if settings.method == "refit" and not unpenalised:
        for search, support in zip(searches, chosen, strict=True):
            search.hold(support)
        _descend(cohort, searches, _Search.refit, close_enough=0.2, at_least=1)
    return [
        search.problem.arm(settings, search.penalty, lasso, support, search.noise)
        for search, lasso, support in zip(searches, lassos, chosen, strict=True)
    ]


@dataclass(frozen=True, eq=False)
class _Trial:
    start: LinearPredictor
    goal: LinearPredictor
    rate: float
    prior: float

    def __call__(self, rows: Rows) -> tuple[Array, Rows]:
        """The loss at each share of the step, and the working least-squares problem at its end."""
        outcome = rows.outcome + self.prior * (self.rate - rows.outcome)
        start, eta = self.start(rows.design), self.goal(rows.design)
        along = start + np.outer(_SHARES, eta - start)
        losses = (np.logaddexp(0, along) - outcome * along) @ rows.weight
        slope = _BINOMIAL.slope(eta)
        working = eta + (outcome - _BINOMIAL.mean(eta)) / slope
        return losses, replace(rows, outcome=working, weight=rows.weight * slope)


@dataclass(eq=False)
class _Search:
    """One arm's progress. `problem` is the quadratic model of the likelihood about `line`."""

    predictor: LinearPredictor
    problem: ArmProblem
    rate: float
    weight: float
    penalty: float
    spread: Array  # of each column before weighting: the unit of its penalty
    support: Array | None = None
    prior: float = 0.0
    retry: LinearPredictor | None = None

    @classmethod
    def start(cls, plain: ArmProblem, settings: Settings) -> "_Search":
        """With no slopes every patient has the same weight, so the first step needs no pass."""
        moments, rate = plain.moments, float(plain.moments.mean[-1])
        level, slope = float(_BINOMIAL.link(np.array(rate))), rate * (1 - rate)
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
        flat = problem.predictor(np.zeros(len(plain.live)))
        return cls(flat, problem, rate, moments.weight, penalty, np.sqrt(moments.variance[:-1]))

    @property
    def noise(self) -> float:
        return self.weight / self.problem.moments.weight

    def lasso(self) -> Array:
        live = self.problem.live
        units = self.spread[live] / self.problem.columns.scale[live]
        return replace(self.problem.regression, units=units).lasso(self.penalty * self.noise)

    def hold(self, support: Array) -> None:
        """Turn to the refit, with one average patient a coefficient to keep it finite (Clogg)."""
        self.support = support
        self.prior = (len(support) + 1) / (self.problem.size + len(support) + 1)

    def refit(self) -> Array:
        assert self.support is not None
        return self.problem.regression.least_squares(self.support)

    def distance(self, goal: LinearPredictor) -> float:
        moments, slopes = self.problem.moments, goal.slopes - self.predictor.slopes
        level = goal.level - self.predictor(goal.centre[None])[0]
        squared = moments.weight * level**2 + slopes @ moments.scatter[:-1, :-1] @ slopes
        return float(np.sqrt(max(squared, 0) * self.problem.size / self.weight))

    def learn(self, goal: LinearPredictor, losses: Array, problem: ArmProblem) -> None:
        """Move to `goal`, unless part of the way there is clearly better."""
        points = [self.predictor.toward(goal, share) for share in _SHARES]
        objective = losses / self.weight
        if self.support is None:
            objective += [self.penalty * np.abs(point.slopes) @ self.spread for point in points]
        best = int(np.argmin(objective))
        if self.retry is None and objective[0] - objective[best] > 0.1 / self.problem.size:
            self.retry = points[best]
        else:
            self.predictor, self.problem, self.retry = goal, problem, None


def _descend(
    cohort: Cohort,
    searches: Sequence[_Search],
    solve: Callable[[_Search], Array],
    *,
    close_enough: float,
    at_least: int = 0,
) -> None:
    for passes in range(_MOST_PASSES):
        goals = [search.retry or search.problem.predictor(solve(search)) for search in searches]
        pairs = list(zip(searches, goals, strict=True))
        if passes >= at_least and all(s.distance(goal) < close_enough for s, goal in pairs):
            return
        trials = [_Trial(s.predictor, goal, s.rate, s.prior) for s, goal in pairs]
        totals = cohort.total(_NewtonPass(trials), "Taking a Newton step")
        for arm, (search, goal) in enumerate(pairs):
            problem = replace(search.problem, moments=totals["moments", arm])
            search.learn(goal, totals["losses", arm], problem)
    raise HITSError(
        f"The logistic fit did not settle in {_MOST_PASSES} passes. Most likely some features "
        "separate the events from the rest. Use penalty='scaled', or exclude those features."
    )


@dataclass(frozen=True, eq=False)
class _NewtonPass:
    trials: Sequence[_Trial]

    def __call__(self, rows: Rows) -> Totals:
        totals: Totals = {}
        for arm, members in rows.by_arm():
            totals["losses", arm], working = self.trials[arm](members)
            totals["moments", arm] = working.moments()
        return totals
