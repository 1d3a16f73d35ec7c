"""A table's doubly robust scores, from models that are cross-fitted on that table."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, Protocol

import numpy as np

from hits_spark.core.arrays import Array
from hits_spark.core.estimators.fit import Fit
from hits_spark.core.nuisance.cross_fitting import CrossFit, Plan
from hits_spark.core.nuisance.doubly_robust import ArmScores
from hits_spark.engines import as_table
from hits_spark.errors import HITSError, HITSWarning
from hits_spark.features.encoding import Encoding
from hits_spark.features.roles import Roles
from hits_spark.postestimation.eligible import (
    Eligible,
    EligibleCohort,
    EligibleReader,
    Inputs,
    censoring_of,
)
from hits_spark.postestimation.known_propensity import KnownPropensity
from hits_spark.tables.batch import Batch
from hits_spark.tables.passes import Passes

Propensity = float | str | None  # of the treated arm: known for all, in a column, or to be fitted
# A Gram matrix of these is summed for every arm and fold.
MOST_CANDIDATES = 600
_OF_EACH_ARM = product(("", "_expected", "_propensity"), ("_treated", "_control"))
_ENDS = ("", *map("".join, _OF_EACH_ARM), "_outcome_weight")


class Study(Protocol):
    """The parts of a model that the scores need."""

    @property
    def roles(self) -> Roles: ...
    @property
    def encoding(self) -> Encoding: ...
    @property
    def fitted(self) -> Fit: ...
    @property
    def compared(self) -> tuple[int, int]: ...


@dataclass(frozen=True, eq=False)
class RobustScorer:
    """Runs on an executor."""

    models: CrossFit
    pair: tuple[int, int]
    known: KnownPropensity | None

    def __call__(self, eligible: Eligible) -> ArmScores:
        if self.known is None:
            return self.models(eligible.rows)
        treated = self.known(eligible.batch)[eligible.kept]
        return self.models(eligible.rows, np.column_stack([treated, 1 - treated])[:, self.pair])


def cross_fitted(
    study: Study, patients: Any, propensity: Propensity, also: Sequence[Inputs] = ()
) -> tuple[EligibleCohort, RobustScorer]:
    """The table as a cohort, whose passes read the columns in `also` too, and its scorer."""
    table, roles, fitted = as_table(patients), study.roles, study.fitted
    if len(fitted.arms) < 2:
        raise HITSError("This model has no `treatment`, so no effect. Use `expected_outcome`.")
    if propensity is not None and len(fitted.arms) > 2:
        raise HITSError("`propensity` is for two arms. With more, leave it to be fitted.")
    if roles.id is not None and roles.id not in table.schema:
        roles = replace(roles, id=None)
    known = None if propensity is None else KnownPropensity(propensity)
    reader = EligibleReader(roles, study.encoding, fitted.columns)
    passes = Passes(table, anchors=roles.inputs())
    cohort = EligibleCohort(passes, reader, [*also, known.inputs if known else {}])
    for doubt in known.doubts(cohort, study.compared) if known else ():
        warnings.warn(doubt, HITSWarning, stacklevel=4)
    everyone = fitted.populations["all"]
    with passes.keeping():
        plan = Plan(
            family=fitted.settings.family,
            columns=fitted.columns,
            candidates=_candidates(fitted),
            outcome_means=everyone.prediction / everyone.weight,
            censoring=censoring_of(cohort, roles, fitted.settings.family),
            penalised=fitted.settings.penalty != 0,
            with_propensity=propensity is None,
        )
        return cohort, RobustScorer(CrossFit.of(cohort, plan), study.compared, known)


def _candidates(fitted: Fit) -> Array:
    """Of very many columns, those with the most evidence of mattering to the outcome or the arm."""
    columns = fitted.columns
    if len(columns.mean) <= MOST_CANDIDATES or fitted.settings.penalty == 0:
        return np.arange(len(columns.mean))
    evidence, patients = np.zeros(len(columns.mean)), sum(arm.size for arm in fitted.arms)
    for arm in fitted.arms:
        outcome = np.abs(arm.residual_cross) * np.sqrt(arm.size / arm.noise / np.diag(arm.gram))
        outcome[arm.selected] = np.inf
        gap = np.abs(arm.mean - columns.mean)[arm.live] / arm.scale
        imbalance = gap / np.sqrt(1 / arm.size - 1 / patients)
        evidence[arm.live] = np.maximum.reduce([evidence[arm.live], outcome, imbalance])
    return np.sort(np.argsort(-evidence, kind="stable")[:MOST_CANDIDATES])


def with_robust_scores(study: Study, patients: Any, propensity: Propensity, prefix: str) -> Any:
    as_table(patients).schema.require_free(prefix + end for end in _ENDS)
    cohort, scorer = cross_fitted(study, patients, propensity)
    table = cohort.passes.table
    selection = table.schema.select(**cohort.inputs)
    return table.with_columns(selection, _ScoreColumns(cohort.reader, scorer, prefix))


@dataclass(frozen=True, eq=False)
class _ScoreColumns:
    reader: EligibleReader
    scorer: RobustScorer
    prefix: str

    @property
    def outputs(self) -> Mapping[str, str]:
        return {self.prefix + end: "double" for end in _ENDS}

    def __call__(self, batch: Batch) -> Mapping[str, Array]:
        eligible, values = self.reader(batch), np.full((len(batch), len(_ENDS)), np.nan)
        if eligible.kept.any():
            arms = self.scorer(eligible)
            pairs = [
                part[:, self.scorer.pair] for part in (arms.scores, arms.expected, arms.chance)
            ]
            values[eligible.kept] = np.column_stack([pairs[0] @ [1, -1], *pairs, arms.seen])
        return dict(zip(self.outputs, values.T, strict=True))
