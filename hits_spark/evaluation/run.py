"""An evaluation from end to end. Runs on the driver."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from hits_spark.api.model import HITS, HITSModel
from hits_spark.core.aggregates.totals import Totals, merge
from hits_spark.core.nuisance.censoring import Censoring
from hits_spark.descriptions.causal_options import ROBUST_OPTIONS
from hits_spark.descriptions.docstrings import documented
from hits_spark.diagnostics.grid import Grid, quantile_bins
from hits_spark.engines import as_table
from hits_spark.errors import HITSError, HITSWarning
from hits_spark.evaluation import metrics
from hits_spark.evaluation.assignment import assignment_of
from hits_spark.evaluation.cautions import cautions_of, require_held_out
from hits_spark.evaluation.folds import cross_fit
from hits_spark.evaluation.result import Evaluation
from hits_spark.evaluation.scores import Policy, Scorer
from hits_spark.evaluation.sums import QUANTILES, Cuts, Sums
from hits_spark.features.reader import RowReader, TableCohort
from hits_spark.postestimation.contrasts import interval_table
from hits_spark.postestimation.eligible import censoring_of
from hits_spark.postestimation.known_propensity import KnownPropensity
from hits_spark.postestimation.score_options import ScoreOptions
from hits_spark.tables.batch import Batch
from hits_spark.tables.passes import Passes
from hits_spark.validation import require_number


@documented(
    model="a fitted model, or a `HITS` to cross-fit",
    patients="a frame with the treatment, the outcome and the features",
    propensity=ROBUST_OPTIONS["propensity"],
    pooled="also value the pooled choice",
    rule="also value this `Rule`; with folds, a function that learns one, such as `learn_rule`",
)
def evaluate(
    model: HITSModel | HITS,
    patients: Any,
    *,
    folds: int | None = None,
    groups: int = 4,
    propensity: float | str | None = None,
    alpha: float = 0.05,
    margin: float = 0.0,
    pooled: bool = False,
    rule: Policy | Callable[[HITSModel, Any], Policy] | None = None,
) -> Evaluation:
    """Test a fitted model on held-out `patients`, or cross-fit an estimator on `folds` of them."""
    options = ScoreOptions(alpha=alpha, margin=margin, pooled=pooled)
    require_number("groups", groups, 2, 101)
    known = None if propensity is None else KnownPropensity(propensity)
    estimator = model if isinstance(model, HITS) else model.estimator
    if estimator.treatment is None:
        raise HITSError("This model has no `treatment`, so no effects to evaluate.")
    if rule is not None and callable(rule) != isinstance(model, HITS):
        raise HITSError(
            "A fitted model is evaluated with a learned `rule`. Under cross-fitting, give a "
            "function that learns one for each fold, such as `learn_rule`."
        )
    if isinstance(model, HITS):
        folds = 5 if folds is None else folds
        require_number("folds", folds, 2, 101)
        splits = list(cross_fit(model, patients, folds))
    elif folds is None:
        splits = [(model, None, patients)]
    else:
        raise HITSError("A fitted model is tested as it is. To cross-fit, pass `model.estimator`.")

    last = splits[-1][0]
    chance, doubts = assignment_of(last, Passes(as_table(patients)), known)
    censoring, parts = _censoring(last, patients), []
    for trained, training, rows in splits:
        policy = rule(trained, training) if callable(rule) else rule
        parts.append(_sum(Scorer(trained, options, chance, censoring, policy), rows, groups))
    totals = merge(parts)
    cautions = [
        *(last.summary.warnings if folds else []),
        *cautions_of(last, totals),
        *doubts,
    ]
    for caution in cautions:
        warnings.warn(caution, HITSWarning, stacklevel=2)

    sums, sign = totals["sums"], _sign(last)
    calibration, (curves, areas) = metrics.calibration(sums, alpha), metrics.uplift(sums, alpha)
    return Evaluation(
        model=last,
        folds=folds,
        alpha=alpha,
        patients=int(totals["arms"].sum()),
        average=interval_table(sums.ratio(sign * sums["benefit"], sums["one"]), alpha),
        calibration=calibration,
        calibration_r2=metrics.calibration_r2(calibration),
        curves=curves,
        areas=areas,
        policies=metrics.policies(sums, alpha),
        gains=metrics.gains(sums, sign, alpha),
        warnings=cautions,
    )


def _censoring(model: HITSModel, patients: Any) -> Censoring | None:
    """Of the evaluated table, whose follow-up need not be like that of the fit."""
    cohort = TableCohort(Passes(as_table(patients)), RowReader(model.roles, model.encoding))
    return censoring_of(cohort, model.roles, model.estimator.family)


def _sum(scorer: Scorer, held_out: Any, groups: int) -> Totals:
    """Two passes: one finds the quantiles of the predictions, and the next sums between them."""
    model, passes = scorer.model, Passes(as_table(held_out))
    sign, grid = _sign(model), Grid.of(model)
    grid = Grid(sign * grid.centre, grid.unit)

    def survey(batch: Batch) -> Totals:
        if (scores := scorer(batch)) is None:
            return {"rows": len(batch)}
        arms = np.column_stack([scores.received, ~scores.received])
        return {
            "rows": len(batch),
            "arms": arms.sum(axis=0),
            "outcomes": np.array([scores.weight * scores.outcome, scores.weight]) @ arms,
            "clipped": int(scores.clipped.sum()),
            "weights": grid.sums(sign * scores.predicted, scores.weight)[:, 0],
        }

    counted = passes.run("Ranking the held-out patients", scorer.inputs, survey)
    require_held_out(model, counted, groups)
    curve, between = (
        grid.lower_edges[quantile_bins(counted["weights"], shares)]
        for shares in (QUANTILES, np.arange(1, groups) / groups)
    )
    cuts = Cuts(sign, curve, between)

    def add_up(batch: Batch) -> Totals:
        scores = scorer(batch)
        return {} if scores is None else {"sums": Sums.of(scores, cuts)}

    return counted | passes.run("Summing their scores", scorer.inputs, add_up, model.roles.cluster)


def _sign(model: HITSModel) -> int:
    return 1 if model.estimator.higher_is_better else -1
