"""An evaluation from end to end."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from hits_spark.api.model import HITS, HITSModel
from hits_spark.checks.finding import Finding, answer_first, finding, warn
from hits_spark.checks.thresholds import (
    FEW_CLUSTERS,
    FEW_HELD_OUT,
    FEWEST_IN_A_GROUP,
    FEWEST_PATIENTS,
    FEWEST_TO_AVERAGE,
)
from hits_spark.core.aggregates.cohort import FOLDS, Totals, merge
from hits_spark.core.aggregates.histograms import quantile_bins
from hits_spark.core.arrays import Array
from hits_spark.core.estimators.hazards import crude_outcomes, gathered, risk_sets
from hits_spark.core.inference.influence import InfluenceSums
from hits_spark.core.status import SUPPORTED
from hits_spark.engines import as_table, is_spark
from hits_spark.errors import HITSError, HITSWarning
from hits_spark.evaluation import metrics
from hits_spark.evaluation.metrics import (
    ESTIMATED,
    EVERYONE,
    NO_ONE,
    POOLED,
    QUANTILES,
    RECOMMENDED,
    RULE,
    Cuts,
)
from hits_spark.evaluation.result import Evaluation
from hits_spark.features.reader import Draws, Inputs, Patients
from hits_spark.features.reasons import NO_FEATURE
from hits_spark.options.calls import EvaluationOptions, ScoreOptions
from hits_spark.options.docstrings import documented
from hits_spark.postestimation.averages import DoublyRobustGroups, GroupScores, effect_grid
from hits_spark.postestimation.contrasts import interval_table
from hits_spark.postestimation.nuisances import Nuisances, score_findings
from hits_spark.postestimation.scoring import RowScorer
from hits_spark.tables.batch import Batch
from hits_spark.tables.schema import OneColumn


class Policy(Protocol):
    """What evaluation needs of a rule."""

    @property
    def inputs(self) -> dict[str, list[str]]: ...

    def arms(self, batch: Batch) -> Array: ...


@documented(
    takes=[EvaluationOptions],
    model="a fitted model, or a `HITS` to cross-fit",
    patients="a frame with the treatment, the outcome and the features",
    pooled="also value the pooled choice",
    rule="also value this `Rule`; with folds, a function that learns one, such as `learn_rule`",
)
def evaluate(
    model: HITSModel | HITS,
    patients: Any,
    *,
    rule: Policy | Callable[[HITSModel, Any], Policy] | None = None,
    **options: Any,
) -> Evaluation:
    """Test a fitted model on held-out `patients`, or cross-fit an estimator on `folds` of them."""
    asked = EvaluationOptions(**options)
    estimator, folds = model if isinstance(model, HITS) else model.estimator, asked.folds
    if estimator.treatment is None:
        raise HITSError("This model has no `treatment`, so no effects to evaluate.")
    if rule is not None and callable(rule) != isinstance(model, HITS):
        raise HITSError(
            "A fitted model is evaluated with a learned `rule`. Under cross-fitting, give a "
            "function that learns one for each fold, such as `learn_rule`."
        )
    if isinstance(model, HITS):
        folds = folds or FOLDS
        splits = list(cross_fit(model, patients, folds))
    elif folds is None:
        splits = [(model, None, patients)]
    else:
        raise HITSError("A fitted model is tested as it is. To cross-fit, pass `model.estimator`.")

    last, parts = splits[-1][0], []
    # A held-out table may be smaller than an average would accept. A finding then says so.
    nuisances = Nuisances(last, patients, asked.propensity, fewest=FEWEST_PATIENTS)
    for trained, training, rows in splits:
        policy = rule(trained, training) if callable(rule) else rule
        tested = _Tested(trained, trained.scorer(asked.part(ScoreOptions)), asked, policy)
        parts.append(_sum(tested, nuisances, rows))
    totals = merge(parts)
    everyone = GroupScores(last.compared, only_the_pair=asked.propensity is not None)
    (average,) = DoublyRobustGroups.of(nuisances, [everyone], "population")

    findings = [
        *(last.summary.warnings if folds else last.outcome.findings()),
        *_findings(last, totals),
    ]
    warn(*findings)
    sums, alpha, names = totals["sums"], asked.alpha, tested.policies
    calibration, (curves, areas) = metrics.calibration(sums, alpha), metrics.uplift(sums, alpha)
    policies = metrics.policies(sums, names, alpha)
    gains = metrics.gains(sums, names, last.outcome.tested_sign, alpha)
    if last.outcome.sign is None:  # the model advises no arm, and nothing is a gain
        policies.loc[[name for name in names if name not in (EVERYONE, NO_ONE, RULE)]] = np.nan
        gains[:] = np.nan
    return Evaluation(
        model=last,
        folds=folds,
        alpha=alpha,
        patients=int(totals["arms"].sum()),
        average=interval_table(average.effect(), alpha),
        calibration=calibration,
        calibration_r2=metrics.calibration_r2(calibration),
        curves=curves,
        areas=areas,
        policies=policies,
        gains=gains,
        warnings=answer_first([*findings, *nuisances.findings]),
    )


@dataclass(frozen=True, eq=False)
class _Tested:
    """What a model and a rule say of the patients of the two compared arms. Runs on an executor."""

    model: HITSModel
    scorer: RowScorer
    options: EvaluationOptions
    rule: Policy | None

    @property
    def inputs(self) -> list[Inputs]:
        return [part.inputs for part in (self.model.encoding, self.rule) if part is not None]

    @property
    def policies(self) -> list[str]:
        further = [POOLED] * self.options.pooled + [RULE] * (self.rule is not None)
        return [EVERYONE, NO_ONE, RECOMMENDED, ESTIMATED, *further]

    def __call__(self, patients: Patients) -> tuple[Array, Array, Array]:
        """Which of the rows are tested; and for those, the effect and whom each policy treats."""
        model, batch = self.model, patients.batch.where(patients.kept)
        columns, sign = self.scorer(batch), model.outcome.tested_sign
        tested = np.isin(patients.rows.arm, model.compared) & (columns["ite_status"] != "invalid")
        everyone = np.ones(len(batch), bool)
        recommended = columns["ite_recommendation"] == model.treated
        treats = [everyone, ~everyone, recommended, sign * columns["ite"] > 0]
        if self.options.pooled:
            # With more arms `ite_choice` can name a third, so the choice is within the pair.
            supported = np.isin(columns["ite_status"], SUPPORTED)
            treats.append(supported & (sign * columns["ite_pooled"] > self.options.margin))
        if self.rule is not None:
            arms = self.rule.arms(batch)
            treats.append(arms == model.treated)
            if not (treats[-1] | (arms == model.control))[tested].all():
                raise HITSError(
                    f"Only the arms {model.treated!r} and {model.control!r} are evaluated, and the "
                    "rule gives some patients neither. Its own held-out value covers every arm."
                )
        return tested, columns["ite"][tested], np.column_stack(treats)[tested]


def _sum(tested: _Tested, nuisances: Nuisances, held_out: Any) -> Totals:
    """Two passes: one finds the quantiles of the predictions, and the next sums between them."""
    model, groups, censoring = tested.model, tested.options.groups, nuisances.censoring
    follow_up = model.fitted.follow_up
    sign, pair, part = model.outcome.tested_sign, model.compared, nuisances.on(held_out)
    grid = effect_grid(model.fitted, pair if sign == 1 else (pair[1], pair[0]))

    def rank(patients: Patients) -> Totals:
        chosen, predicted, _ = tested(patients)
        rows = patients.rows.where(chosen)
        arms, seen = rows.arm[:, None] == pair, rows if censoring is None else censoring(rows)
        crude = {} if follow_up is None else risk_sets(follow_up, None, rows)
        return crude | {
            "arms": arms.sum(axis=0),
            "recorded": arms[rows.weight > 0].sum(axis=0),
            "outcomes": np.array([seen.weight * seen.outcome, seen.weight]) @ arms,
            "weights": grid.sums(sign * predicted, rows.sampling_weight)[:, 0],
        }

    counted = part.run(rank, "Ranking the held-out patients", tested.inputs, whole_clusters=False)
    _require_held_out(model, counted, groups)
    curve, between = (
        grid.lower_edges(quantile_bins(counted["weights"], shares, "right"))
        for shares in (QUANTILES, np.arange(1, groups) / groups)
    )
    cuts, scorer = Cuts(sign, curve, between), nuisances.scorer

    def add_up(patients: Patients) -> Totals:
        chosen, predicted, treats = tested(patients)
        if not chosen.any():
            return {}
        rows, scores = patients.rows.where(chosen), scorer(patients).within(pair)
        terms = cuts.terms(predicted, scores.scores[chosen][:, pair], treats)
        return {
            "sums": InfluenceSums.of(terms, rows.sampling_weight, rows.cluster),
            "clipped": int(scores.clipped[chosen][:, pair].any(axis=1).sum()),
        }

    return counted | part.run(add_up, "Summing their scores", tested.inputs)


def _require_held_out(model: HITSModel, counted: Totals, groups: int) -> None:
    summary, arms = model.summary, (model.treated, model.control)
    if "recorded" not in counted or counted["recorded"].min() < FEWEST_TO_AVERAGE:
        raise HITSError(
            f"Too few usable patients of arm {arms[0]!r} or {arms[1]!r} are left to evaluate on. "
            f"Check {model.roles.treatment!r} and {model.roles.outcome!r}, or give more."
        )
    if counted["arms"].sum() < FEWEST_IN_A_GROUP * groups:
        raise HITSError(
            f"{counted['arms'].sum()} held-out patients are too few for {groups} `groups`, which "
            f"need {FEWEST_IN_A_GROUP} each. Give more patients, or fewer `groups` or `folds`."
        )
    means = np.divide(*counted["outcomes"])
    if (follow_up := model.fitted.follow_up) is not None:
        rising = crude_outcomes(gathered(counted), follow_up)
        means = np.take(rising, np.argsort(model.compared))
    if counted["recorded"].tolist() == [summary.patients[arm] for arm in arms] and np.allclose(
        means, [summary.outcome_means[arm] for arm in arms], 1e-9, 0
    ):
        raise HITSError(
            "These are the patients that the model was fitted on, and it would look better than "
            "it is. Give a held-out table, or cross-fit with `folds`."
        )


def _findings(model: HITSModel, totals: Totals) -> Iterator[Finding]:
    patients, units = int(totals["arms"].sum()), totals["sums"].units
    if left_out := totals["rows"] - totals["left_out"][NO_FEATURE] - patients:
        yield finding("not-evaluated", rows=left_out)
    yield from score_findings(totals, totals["clipped"], patients, "the evaluation")
    if model.roles.cluster is not None and units < FEW_CLUSTERS:
        yield finding(
            "few-clusters", where="The held-out table", clusters=units, least=FEW_CLUSTERS
        )
    if patients < FEW_HELD_OUT:
        yield finding("few-held-out", least=FEW_HELD_OUT)


_FOLD = "hits_fold"


def cross_fit(estimator: HITS, cohort: Any, folds: int) -> Iterator[tuple[HITSModel, Any, Any]]:
    """Each model, with the patients that it was fitted on, and those to test it on.

    Each fold is predicted by a model of the folds before it, so that their errors form a martingale
    and add up. If every fold trained the models of the others, the tests would reject too often.
    """
    unit = estimator.cluster or estimator.id
    if unit is None:
        raise HITSError("Cross-fitting splits the patients by `id` or `cluster`. Name one of them.")
    table = as_table(cohort)
    mark = OneColumn(_FOLD, "double", partial(_fold, unit, folds))
    marked = table.with_columns(table.schema.select(labels=[unit]), mark)
    for fold in range(1, folds):
        training = _between(marked, 0, fold - 1)
        try:
            with warnings.catch_warnings():
                # Those of the last and largest fit are passed on by `evaluate`.
                warnings.simplefilter("ignore", HITSWarning)
                model = estimator.fit(training)
        except HITSError as error:
            raise HITSError(f"On {fold} of {folds} folds (try fewer `folds`): {error}") from None
        yield model, training, _between(marked, fold, fold)


def _fold(unit: str, folds: int, batch: Batch) -> Array:
    return Draws(batch.labels(unit).hashes()).part(folds).astype(float)


def _between(marked: Any, first: int, last: int) -> Any:
    chosen = marked[marked[_FOLD].between(first, last)]
    return chosen.drop(_FOLD) if is_spark(marked) else chosen.drop(columns=_FOLD)
