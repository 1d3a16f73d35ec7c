"""`learn_rule` from end to end. Runs on the driver."""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from hits_spark.api.model import HITS, HITSModel
from hits_spark.api.scoring_methods import require_direction
from hits_spark.core.aggregates.totals import Totals, section
from hits_spark.core.arrays import Array
from hits_spark.descriptions.causal_options import ROBUST_OPTIONS, RULE_OPTIONS
from hits_spark.descriptions.docstrings import documented
from hits_spark.display.disclosure import SMALLEST_SHOWN
from hits_spark.errors import HITSError, HITSWarning
from hits_spark.features.encoding_options import EncodingOptions, column_names
from hits_spark.policy.benefits import Benefits, Searched
from hits_spark.policy.binning import Bins
from hits_spark.policy.rule import Rule
from hits_spark.policy.screening import Candidate, Screen, candidates_of
from hits_spark.policy.search import Branch, Search, combinations_up_to
from hits_spark.policy.valuing import Pruner, Valuation
from hits_spark.postestimation.eligible import EligibleCohort
from hits_spark.postestimation.estimand import outcome_phrase
from hits_spark.postestimation.robust_scorer import Propensity, cross_fitted
from hits_spark.validation import require_alpha, require_number

# A split must raise the total benefit by this share of its standard error, so that of two trees
# which are nearly as good, the shorter is taken.
_PRICE_OF_A_SPLIT = 0.5


@documented(**RULE_OPTIONS, **ROBUST_OPTIONS)
def learn_rule(
    model: HITSModel,
    cohort: Any,
    depth: int = 2,
    features: str | Sequence[str] | None = None,
    cost: float | Mapping[Any, float] = 0.0,
    *,
    held_out: float = 0.25,
    min_leaf: int = 30,
    propensity: Propensity = None,
    alpha: float = 0.05,
    treatment_name: str | None = None,
    arm_names: Mapping[Any, str] | None = None,
    outcome_name: str | None = None,
    outcome_unit: str | None = None,
) -> Rule:
    """The best short tree of questions for choosing an arm, and its value on held-out patients."""
    check_rule_options(model.estimator, depth, held_out, min_leaf)
    if not model.knows_direction:  # a 0 or 1 that was fitted as a measurement
        require_direction(model.estimator)
    require_alpha(alpha)
    shown = {arm: f"{treatment_name or model.roles.treatment} = {arm}" for arm in model.arms}
    shown |= {model.arms[model.roles.arm_index(a)]: name for a, name in (arm_names or {}).items()}
    candidates = candidates_of(model, None if features is None else column_names(features))
    costs, sign = _costs(model, cost), 1 if model.estimator.higher_is_better else -1
    eligible, scorer = cross_fitted(model, cohort, propensity)
    fitted, columns = model.fitted, model.fitted.columns
    spread = 0.5 if model.estimator.family == "binomial" else math.sqrt(fitted.arms[0].noise)
    benefits = Benefits(scorer, sign, costs, held_out, fitted.support, spread)

    varying = np.flatnonzero(columns.scale)
    survey = eligible.run(partial(benefits.survey, columns, varying), "Screening the features")
    if not survey["learning"]:
        raise HITSError("No patient is left to learn the rule from. Lower `held_out`.")
    histograms = [part for _, part in sorted(section(survey, "histogram").items())]
    screen = Screen(model, eligible.passes.table.schema, varying, histograms, min_leaf)
    ranked = screen.ranked(candidates)
    penalty = _PRICE_OF_A_SPLIT * float(np.sqrt(survey["squares"].max()))
    trees = [(None, []), *best_trees(eligible, benefits, screen, ranked, depth, penalty)]

    totals = eligible.run(partial(benefits.in_leaves, trees), "Valuing", whole_clusters=True)
    valuations = []
    for position, (tree, bins) in enumerate(trees):
        learning, unseen = totals["learning", position], totals.get(("held out", position))
        pruned = Pruner(learning, bins, len(ranked))(tree)
        valuations.append(Valuation(pruned, bins, learning, unseen, model.arms, alpha))
    best = max(valuations, key=lambda each: each.total - penalty * len(each.pruned.ends))

    cautions = list(_cautions(totals, best, held_out))
    for caution in cautions:
        warnings.warn(caution, HITSWarning, stacklevel=2)
    rules, family = model.encoding.rules, model.estimator.family
    unit = f" ({outcome_unit})" if outcome_unit and family == "gaussian" else ""
    return Rule(
        tree=best.tree(),
        reading=EncodingOptions(missing_values=rules.missing_values, units=rules.units),
        outcome=outcome_phrase(model.roles, rules, family, outcome_name) + unit,
        arm_names=shown,
        higher_is_better=sign > 0,
        costs=dict(zip(model.arms, costs.tolist(), strict=True)),
        depth=depth,
        searched=list(dict.fromkeys(each.name for _, bins in trees for each in bins)),
        learned_on=int(survey["learning"]),
        held_out=best.held_out,
        alpha=alpha,
        value=best.value(sign, costs),
        gains=best.gains(),
        warnings=cautions,
    )


def check_rule_options(estimator: HITS, depth: int, held_out: float, min_leaf: int) -> None:
    """What can be found wrong before a model is fitted."""
    if isinstance(depth, bool) or not isinstance(depth, Integral) or not 1 <= depth <= 3:
        raise HITSError(f"depth must be 1, 2 or 3, not {depth!r}.")
    require_number("held_out", held_out, 0, 0.9)
    require_number("min_leaf", min_leaf, SMALLEST_SHOWN, math.inf)
    if estimator.treatment is None:
        raise HITSError("This model has no `treatment`, so no arms to choose between.")
    if estimator.family == "binomial" or estimator.observed is not None:
        require_direction(estimator)


def _costs(model: HITSModel, cost: float | Mapping[Any, float]) -> Array:
    if not isinstance(cost, Mapping):
        cost = {arm: cost for arm in model.arms if arm != model.control}
    costs = np.zeros(len(model.arms))
    for arm, amount in cost.items():
        require_number("cost", amount, -1e300, math.inf)
        costs[model.roles.arm_index(arm)] = amount
    return costs


def _cautions(totals: Totals, best: Valuation, held_out: float) -> Iterator[str]:
    if unreadable := totals["unreadable"]:
        yield f"{unreadable:,} rows with an unreadable feature are left out of the rule's learning."
    if totals["clipped"] > 0.01 * (best.learning.patients.sum() + best.held_out):
        yield (
            f"{totals['clipped']:,} patients have almost no chance of some arm. For them the "
            "rule's value rests on the outcome model alone."
        )
    if held_out and not best.can_be_valued:
        yield "Too few patients or clusters are held out to value the rule. Raise `held_out`."


# By depth, the most bins of a number, and the most features. They bound the tables of sums.
MOST_BINS = {1: 32, 2: 32, 3: 16}
MOST_FEATURES = {1: 60, 2: 60, 3: 20}
_MOST_CELLS = 3_000_000


def best_trees(
    cohort: EligibleCohort,
    benefits: Benefits,
    screen: Screen,
    ranked: Sequence[Candidate],
    depth: int,
    penalty: float,
) -> list[Searched]:
    """One of each depth from 1. One pass finds the first two, and another the third."""

    def search(bins: Sequence[Sequence[Bins]]) -> list[Searched]:
        totals = cohort.run(partial(benefits.in_bins, bins), "Summing the scores in bins")
        searches = [
            Search(
                section(totals, level), [each.splits for each in chosen], screen.min_leaf, penalty
            )
            for level, chosen in enumerate(bins, 1)
        ]
        return [(s.best(d), bins[d - 1]) for d, s in enumerate(searches, 1) if bins[d - 1]]

    trees = search([_affordable(screen, ranked, level) for level in range(1, min(depth, 2) + 1)])
    if depth < 3 or not trees:
        return trees
    # Fewer features fit at this depth, so those that have proved useful come first.
    tree, features = trees[-1]
    used = {features[feature].name for feature in _features_in(tree)}
    leading = ranked[: MOST_FEATURES[2]]
    first = sorted(leading, key=lambda each: screen.bins(each, MOST_BINS[3]).name not in used)
    return trees + search([[], [], _affordable(screen, first, 3)])


def _affordable(screen: Screen, ranked: Sequence[Candidate], depth: int) -> list[Bins]:
    bins = [screen.bins(each, MOST_BINS[depth]) for each in ranked[: MOST_FEATURES[depth]]]
    bins = [each for each in bins if len(each.splits)]
    while _cells([each.width for each in bins], depth) > _MOST_CELLS:
        bins.pop()
    return bins


def _cells(widths: Sequence[int], depth: int) -> int:
    tables = combinations_up_to(len(widths), depth)
    return sum(math.prod(widths[feature] for feature in features) for features in tables)


def _features_in(tree: Branch | None) -> list[int]:
    return [] if tree is None else [tree.feature, *_features_in(tree.yes), *_features_in(tree.no)]
