"""The batch kernels that add columns to a table of patients. They run on an executor."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hits_spark.core.arm import ArmEstimate
from hits_spark.core.arrays import Array, dense
from hits_spark.core.inference import Effect, Normal, detectable_excess, power
from hits_spark.core.ranking import rank_arms
from hits_spark.core.settings import require_number
from hits_spark.core.sparsity import SparsityAssisted
from hits_spark.core.status import Status, status_names
from hits_spark.core.study import Study
from hits_spark.errors import HITSError
from hits_spark.features.cells import Cells
from hits_spark.features.encoding import Encoding

INCONCLUSIVE = "inconclusive"
_TEXT = ("_recommendation", "_status", "_best_arm", "_possible_arms")
_INTERVAL = ("", "_se", "_lower", "_upper")
ALWAYS_ADDED = (*_INTERVAL, "_p_value", "_recommendation", "_plugin", "_status")
_CELLS_AT_ONCE = 1_000_000

Columns = dict[str, Array]


@dataclass(frozen=True, kw_only=True)
class ScoreOptions:
    """See `HITSModel.transform`."""

    alpha: float = 0.05
    margin: float = 0.0
    prefix: str = "ite"
    details: bool = False
    power_at: float | None = None
    sparsity: int | None = None

    def __post_init__(self) -> None:
        require_alpha(self.alpha)
        require_number("margin", self.margin, -1e300, math.inf)
        if self.power_at is not None:
            require_number("power_at", self.power_at, -1e300, math.inf)
        if self.sparsity is not None:
            require_number("sparsity", self.sparsity, 1, math.inf)
        if not self.prefix:
            raise HITSError("`prefix` must not be empty.")


def require_alpha(alpha: float) -> None:
    require_number("alpha", alpha, 1e-12, 0.5 + 1e-12)


@dataclass(frozen=True, eq=False)
class RowScorer:
    """Encodes a batch, scores its valid rows in dense chunks, and puts every row back in place."""

    encoding: Encoding
    suffixes: Sequence[str]
    prefix: str
    score: Callable[[Array, Array], Columns]  # of loadings, and their status from the encoding

    @cached_property
    def outputs(self) -> Mapping[str, str]:
        return {self.prefix + end: "string" if end in _TEXT else "double" for end in self.suffixes}

    def __call__(self, cells: Cells) -> Columns:
        encoded = self.encoding.encode(cells)
        columns = {
            end: np.full(len(cells), None if end in _TEXT else np.nan) for end in self.suffixes
        }
        columns["_status"][:] = status_names(np.array(Status.INVALID))
        valid = np.flatnonzero(~encoded.invalid)
        rows = max(256, _CELLS_AT_ONCE // encoded.design.shape[1])
        for start in range(0, len(valid), rows):
            chunk = valid[start : start + rows]
            found = self.score(
                dense(encoded.design[chunk]), encoded.unseen[chunk] * Status.UNSUPPORTED
            )
            for end, column in columns.items():
                column[chunk] = found[end]
        return {self.prefix + end: column for end, column in columns.items()}


@dataclass(frozen=True, eq=False)
class EffectScores:
    study: Study
    arm_names: Sequence[str]
    pair: tuple[int, int]
    higher_is_better: bool
    options: ScoreOptions
    assisted: SparsityAssisted | None
    rank: bool

    @property
    def suffixes(self) -> list[str]:
        suffixes = list(ALWAYS_ADDED)
        if self.rank:
            suffixes += ["_best_arm", "_possible_arms"]
        if self.options.details:
            suffixes += [
                arm + end for arm in ("_treated", "_control") for end in (*_INTERVAL, "_lam")
            ]
            suffixes.append("_detectable")
            if self.study.settings.family == "binomial":
                suffixes += ["_odds_ratio", "_odds_ratio_lower", "_odds_ratio_upper"]
        if self.options.power_at is not None:
            suffixes.append("_power")
        if self.assisted is not None:
            suffixes += ["_sparse", "_sparse_lower", "_sparse_upper", "_sparse_p_value"]
        return suffixes

    def __call__(self, loadings: Array, status: Array) -> Columns:
        study, alpha = self.study, self.options.alpha
        needed = range(len(study.arms)) if self.rank else self.pair
        estimates = {index: study.estimate(index, loadings) for index in needed}
        treated, control = (estimates[index] for index in self.pair)
        effect = study.effect(self.pair, treated, control)
        pair_status = np.maximum.reduce([status, treated.status, control.status])
        lower, upper = effect.interval(alpha)
        columns = {
            "": effect.value,
            "_se": effect.se,
            "_lower": lower,
            "_upper": upper,
            "_plugin": study.family.mean(treated.plugin) - study.family.mean(control.plugin),
            "_status": status_names(pair_status),
            **self._test(effect, pair_status),
        }
        if self.rank:
            columns |= self._ranking(list(estimates.values()), status)
        if self.options.details:
            columns |= self._details(effect, treated, control)
        if self.options.power_at is not None:
            columns["_power"] = power(effect.se, self.options.power_at - self.options.margin, alpha)
        if self.assisted is not None:
            columns |= self._sparse(*self.assisted.effect(study, loadings))
        return columns

    def _test(self, effect: Effect, status: Array) -> Columns:
        alpha, margin = self.options.alpha, self.options.margin
        benefit = effect if self.higher_is_better else -effect
        for_treated, for_control = benefit.beats(margin, alpha), (-benefit).beats(margin, alpha)
        # Under a negative margin both arms can pass, and then neither is favoured.
        decided = (for_treated != for_control) & (status < Status.UNSUPPORTED)
        names = np.array([*(self.arm_names[index] for index in self.pair), INCONCLUSIVE], object)
        choice = np.where(decided, for_control, 2)
        return {"_p_value": benefit.p_above(margin), "_recommendation": names[choice]}

    def _ranking(self, estimates: list[ArmEstimate], status: Array) -> Columns:
        best, possible = rank_arms(
            self.study, estimates, higher_is_better=self.higher_is_better, alpha=self.options.alpha
        )
        possible[status >= Status.UNSUPPORTED] = True
        worst = np.maximum.reduce([status, *(estimate.status for estimate in estimates)])
        names = np.array(self.arm_names, object)
        return {
            "_best_arm": np.where(worst < Status.UNSUPPORTED, names[best], INCONCLUSIVE),
            "_possible_arms": np.array([" | ".join(names[row]) for row in possible], object),
        }

    def _details(self, effect: Effect, treated: ArmEstimate, control: ArmEstimate) -> Columns:
        alpha = self.options.alpha
        columns = {"_detectable": self.options.margin + detectable_excess(effect.se, 0.8, alpha)}
        for arm, estimate in (("_treated", treated), ("_control", control)):
            columns |= {arm + end: v for end, v in _outcome(self.study, estimate, alpha).items()}
        if self.study.settings.family == "binomial":
            log_odds = effect.on_link_scale
            with np.errstate(over="ignore"):
                ratios = np.exp([log_odds.value, *log_odds.interval(alpha)])
            columns |= dict(
                zip(["_odds_ratio", "_odds_ratio_lower", "_odds_ratio_upper"], ratios, strict=True)
            )
        return columns

    def _sparse(self, effect: Normal, slack: Array) -> Columns:
        lower, upper = effect.interval(self.options.alpha)
        benefit = effect.value if self.higher_is_better else -effect.value
        return {
            "_sparse": effect.value,
            "_sparse_lower": lower - slack,
            "_sparse_upper": upper + slack,
            "_sparse_p_value": Normal(benefit - slack, effect.variance).p_above(
                self.options.margin
            ),
        }


@dataclass(frozen=True, eq=False)
class OutcomeScores:
    study: Study
    arm: int
    alpha: float
    suffixes = (*_INTERVAL, "_status")

    def __call__(self, loadings: Array, status: Array) -> Columns:
        estimate = self.study.estimate(self.arm, loadings)
        status = np.maximum(status, estimate.status)
        return _outcome(self.study, estimate, self.alpha) | {"_status": status_names(status)}


def _outcome(study: Study, estimate: ArmEstimate, alpha: float) -> Columns:
    family, predictor = study.family, Normal(estimate.value, estimate.variance)
    lower, upper = map(family.mean, predictor.interval(alpha))
    return {
        "": family.mean(predictor.value),
        "_se": family.slope(predictor.value) * predictor.se,
        "_lower": lower,
        "_upper": upper,
        "_lam": estimate.lam,
    }
