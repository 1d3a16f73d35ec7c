"""An evaluation from end to end. Runs on the driver."""

import warnings
from typing import Any

import numpy as np

from hits_spark.api.contrasts import interval_table
from hits_spark.api.engines import as_table
from hits_spark.api.estimator import HITS
from hits_spark.api.model import HITSModel
from hits_spark.api.scoring import ScoreOptions
from hits_spark.core.censoring import Censoring
from hits_spark.core.settings import require_number
from hits_spark.core.totals import Totals, merge
from hits_spark.errors import HITSError, HITSWarning
from hits_spark.evaluation import checks, metrics
from hits_spark.evaluation.folds import cross_fit
from hits_spark.evaluation.propensity import Fitted, Known, Propensity
from hits_spark.evaluation.result import Evaluation
from hits_spark.evaluation.scores import CLIP, Scorer
from hits_spark.evaluation.sums import QUANTILES, Cuts, Sums
from hits_spark.features.cells import Cells
from hits_spark.features.cohort import Passes, RowReader, TableCohort
from hits_spark.report.grid import Grid, quantile_bins


def evaluate(
    model: HITSModel | HITS,
    patients: Any,
    *,
    folds: int | None = None,
    groups: int = 4,
    propensity: float | None = None,
    alpha: float = 0.05,
    margin: float = 0.0,
) -> Evaluation:
    """Test a fitted model on held-out `patients`, or cross-fit an estimator on `folds` of them.

    `groups` is the number of calibration groups. `propensity` is the chance of the treated arm,
    if a trial fixed it; otherwise it is fitted. `alpha` and `margin` are those of `transform`.
    """
    options = ScoreOptions(alpha=alpha, margin=margin)
    require_number("groups", groups, 2, 101)
    if propensity is not None:
        require_number("propensity", propensity, CLIP, 1 - CLIP)
    estimator = model if isinstance(model, HITS) else model.estimator
    if estimator.treatment is None:
        raise HITSError("This model has no `treatment`, so no effects to evaluate.")
    if isinstance(model, HITS):
        folds = 5 if folds is None else folds
        require_number("folds", folds, 2, 101)
        splits = list(cross_fit(model, patients, folds))
    elif folds is None:
        splits = [(model, patients)]
    else:
        raise HITSError("A fitted model is tested as it is. To cross-fit, pass `model.estimator`.")

    last = splits[-1][0]
    chance: Propensity = (
        Fitted.of(last, Passes(as_table(patients))) if propensity is None else Known(propensity)
    )
    censoring = _censoring(last, patients)
    totals = merge(
        _sum(Scorer(own, options, chance, censoring), rows, groups) for own, rows in splits
    )
    cautions = [
        *(last.summary.warnings if folds else []),
        *checks.cautions(last, totals, propensity),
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
    if model.roles.horizon is None:
        return None
    cohort = TableCohort(Passes(as_table(patients)), RowReader(model.roles, model.encoding))
    binary = model.estimator.family == "binomial"
    return Censoring.of(cohort, len(model.arms), model.roles.horizon, binary)


def _sum(scorer: Scorer, held_out: Any, groups: int) -> Totals:
    """Two passes: one finds the quantiles of the predictions, and the next sums between them."""
    model, passes = scorer.model, Passes(as_table(held_out))
    sign, grid = _sign(model), Grid.of(model)
    grid = Grid(sign * grid.centre, grid.unit)

    def survey(cells: Cells) -> Totals:
        if (scores := scorer(cells)) is None:
            return {"rows": len(cells)}
        arms = np.column_stack([scores.received, ~scores.received])
        return {
            "rows": len(cells),
            "arms": arms.sum(axis=0),
            "outcomes": np.array([scores.weight * scores.outcome, scores.weight]) @ arms,
            "clipped": int(scores.clipped.sum()),
            "weights": grid.sums(sign * scores.predicted, scores.weight)[:, 0],
        }

    found = passes.run("Ranking the held-out patients", scorer.inputs, survey)
    checks.require_held_out(model, found, groups)
    curve, between = (
        grid.lower_edges[quantile_bins(found["weights"], shares)]
        for shares in (QUANTILES, np.arange(1, groups) / groups)
    )
    cuts = Cuts(sign, curve, between)

    def add_up(cells: Cells) -> Totals:
        scores = scorer(cells)
        return {} if scores is None else {"sums": Sums.of(scores, cuts)}

    return found | passes.run("Summing their scores", scorer.inputs, add_up, model.roles.cluster)


def _sign(model: HITSModel) -> int:
    return 1 if model.estimator.higher_is_better else -1
