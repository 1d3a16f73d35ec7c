"""The estimator, and the model that it fits. Each holds or makes the other."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, overload

import numpy as np
import pandas as pd
from scipy import sparse

from hits_spark.api import fitting, storage
from hits_spark.api.specification import Specification
from hits_spark.api.summary import Summary
from hits_spark.api.tags import Tags
from hits_spark.cohorts.layouts import with_matrix
from hits_spark.core.estimators.fit import Fit
from hits_spark.core.estimators.pooled.posterior import Posterior
from hits_spark.core.inference.averages import average_effect, require_target
from hits_spark.core.inference.pooling import CHAINS_DISAGREE, pool_arms
from hits_spark.core.inference.sparsity import SparsityAssisted
from hits_spark.descriptions import output_columns
from hits_spark.descriptions.causal_options import (
    AVERAGE_OPTIONS,
    MEASURES,
    ROBUST_OPTIONS,
    ROBUST_SCORES,
)
from hits_spark.descriptions.docstrings import documented
from hits_spark.display.overview import Overview
from hits_spark.engines import Frame, as_table, like
from hits_spark.errors import HITSError, HITSWarning
from hits_spark.features.encoding import Encoding
from hits_spark.features.roles import Roles
from hits_spark.features.rules import column_names
from hits_spark.postestimation.contrasts import Coefficients
from hits_spark.postestimation.estimand import outcome_phrase
from hits_spark.postestimation.explain import explain
from hits_spark.postestimation.feature_columns import code_columns
from hits_spark.postestimation.groups import Groups, Who, sum_groups, too_many_groups
from hits_spark.postestimation.heterogeneity import FUNCTIONALS, design_columns, functional_table
from hits_spark.postestimation.importance import Variation
from hits_spark.postestimation.linear_projection import linear_projection
from hits_spark.postestimation.pooled_scores import PooledScores
from hits_spark.postestimation.quoted_measures import measure_table
from hits_spark.postestimation.robust_averages import (
    RobustAverages,
    is_doubly_robust,
    robust_averages,
)
from hits_spark.postestimation.robust_scorer import with_robust_scores
from hits_spark.postestimation.row_scorer import RowScorer
from hits_spark.postestimation.score_options import ScoreOptions
from hits_spark.postestimation.scoring import EffectScores, OutcomeScores
from hits_spark.postestimation.unsupported import Reasons
from hits_spark.tables.passes import log
from hits_spark.validation import require_alpha, require_number


@documented()
@dataclass(frozen=True, kw_only=True)
class HITS(Specification):
    """High-dimensional individualised treatment selection (Cai, Cai and Guo).

    >>> model = HITS(treatment="therapy", treated="new", control="usual", outcome="crp",
    ...              higher_is_better=False, id="patient_id").fit(cohort)
    >>> scores = model.transform(patients)

    `treatment=None` fits one sample, for `expected_outcome`.
    """

    @documented()
    def fit(self, cohort: Any, *, code_names: Mapping[Any, str] | None = None) -> "HITSModel":
        """Fit the study, and return the model. The estimator itself does not change."""
        return HITSModel(self, *fitting.fit(self, cohort, code_names or {}))

    def __dir__(self) -> list[str]:
        return [*self.get_params(), "fit", "get_params", "set_params"]


@dataclass(frozen=True, eq=False, repr=False)
class HITSModel:
    """Made by `HITS.fit` or `HITSModel.load`. It holds sums over patients, and no rows.

    Attributes:
        estimator: the `HITS` that made it
        summary: counts, what was dropped, warnings and timings
    """

    estimator: HITS
    roles: Roles
    encoding: Encoding
    fitted: Fit
    summary: Summary
    compared: tuple[int, int]  # the treated arm and the control
    posterior: Posterior | None = None  # sampled when it is first wanted

    def __post_init__(self) -> None:
        object.__setattr__(self, "estimator", self.estimator.sealed())

    @overload
    def transform(
        self,
        patients: Frame,
        alpha: float = ...,
        margin: float = ...,
        *,
        prefix: str = ...,
        details: bool = ...,
        power_at: float | None = ...,
        sparsity: int | None = ...,
        pooled: bool = ...,
    ) -> Frame: ...

    @overload
    def transform(
        self,
        patients: np.ndarray | sparse.spmatrix,
        alpha: float = ...,
        margin: float = ...,
        *,
        prefix: str = ...,
        details: bool = ...,
        power_at: float | None = ...,
        sparsity: int | None = ...,
        pooled: bool = ...,
    ) -> pd.DataFrame: ...

    @documented(output_columns.EFFECTS)
    def transform(
        self,
        patients: Any,
        alpha: float = 0.05,
        margin: float = 0.0,
        *,
        prefix: str = "ite",
        details: bool = False,
        power_at: float | None = None,
        sparsity: int | None = None,
        pooled: bool = False,
    ) -> Any:
        """`patients`, with each one's effect, interval, test and status. Lazy on Spark."""
        options = ScoreOptions(
            alpha=alpha,
            margin=margin,
            prefix=prefix,
            details=details,
            power_at=power_at,
            sparsity=sparsity,
            pooled=pooled,
        )
        return self._score(patients, self.scorer(options))

    def scorer(self, options: ScoreOptions) -> RowScorer:
        """The batch kernel behind `transform`."""
        assisted = None
        if options.sparsity is not None:
            if self.estimator.family != "gaussian":
                raise HITSError("`sparsity` is for family='gaussian'.")
            assisted = SparsityAssisted.of(self.fitted, self._pair, options.sparsity)
        better, rank = self.estimator.higher_is_better, len(self.arms) > 2
        scores = EffectScores(self.fitted, self.arms, self._pair, better, options, assisted, rank)
        reasons = None
        if options.details and self.fitted.support is not None:
            reasons = Reasons(self.fitted, self.encoding, self._reported)
        if not options.pooled:
            return RowScorer(self.encoding, scores.suffixes, options.prefix, scores, reasons)
        if self.is_yes_or_no and not self.estimator.direction_stated:
            raise HITSError(
                "A choice needs to know whether the event is good or bad. Fit with "
                "higher_is_better=False (--lower-is-better) for a harm, or True for a benefit; or "
                "tell a fitted model by `with_direction`."
            )
        pooled = PooledScores(scores, self._checked_posterior())
        return RowScorer(self.encoding, pooled.suffixes, options.prefix, pooled, reasons)

    @documented(output_columns.OUTCOMES, arm="the arm's label (default: the treated)")
    def expected_outcome(
        self, patients: Frame, arm: Any = None, *, alpha: float = 0.05, prefix: str = "expected"
    ) -> Frame:
        """`patients`, with the expected outcome under one arm."""
        require_alpha(alpha)
        index = next(iter(self._reported)) if arm is None else self.roles.arm_index(arm)
        scores = OutcomeScores(self.fitted, index, alpha)
        return self._score(patients, RowScorer(self.encoding, scores.suffixes, prefix, scores))

    @documented(output_columns.AVERAGES, **AVERAGE_OPTIONS)
    def average_effect(
        self,
        patients: Any = None,
        *,
        over: str = "all",
        by: str | Sequence[str] | None = None,
        target: str = "sample",
        alpha: float = 0.05,
        estimator: str = "outcome_model",
        propensity: float | str | None = None,
        trim: float = 0.0,
        quantiles: int | None = None,
    ) -> pd.DataFrame:
        """The average effect in the fitted cohort, or in `patients` and its groups.

        With groups, `attrs["difference_p_value"]` tests that the effect is the same in all.
        """
        require_alpha(alpha)
        require_target(target)
        groups: Groups | RobustAverages
        if is_doubly_robust(estimator, over, propensity, trim):
            grouping = tuple(column_names(by))
            groups = robust_averages(
                self, patients, over, grouping, target, propensity, trim, quantiles
            )
            table = groups.table(alpha)
        else:
            groups = self._groups(patients, over, by, target, quantiles)
            table = groups.averages(self.fitted, self._pair, target, alpha)
        labels = groups.labels.rename(columns={name: f"{name}_group" for name in table.columns})
        labelled = pd.concat([labels, table], axis=1)
        labelled.attrs = table.attrs
        return labelled

    @documented(MEASURES, **AVERAGE_OPTIONS)
    def measures(
        self,
        patients: Any = None,
        *,
        over: str = "all",
        target: str = "sample",
        alpha: float = 0.05,
        estimator: str = "outcome_model",
        propensity: float | str | None = None,
        trim: float = 0.0,
    ) -> pd.DataFrame:
        """Each arm's average, their difference and ratio, and the number needed to treat."""
        require_alpha(alpha)
        require_target(target)
        if is_doubly_robust(estimator, over, propensity, trim):
            effect = robust_averages(self, patients, over, (), target, propensity, trim).effect
        else:
            populations = self._groups(patients, over, None, target).populations
            effect, _ = average_effect(self.fitted, self._pair, populations, target)
        binary = self.estimator.family == "binomial"
        return measure_table(effect, alpha, binary, self.estimator.higher_is_better)

    @documented(ROBUST_SCORES, **ROBUST_OPTIONS)
    def doubly_robust_scores(
        self, cohort: Frame, *, propensity: float | str | None = None, prefix: str = "dr"
    ) -> Frame:
        """`cohort`, with each patient's cross-fitted scores. The fitting is not lazy on Spark."""
        return with_robust_scores(self, cohort, propensity, prefix)

    @documented(output_columns.COEFFICIENTS)
    def coefficients(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """Lasso and debiased coefficients of each arm and their difference, a row for each.

        They are per unit of the feature, in log odds for a binary outcome.
        """
        require_alpha(alpha)
        if alpha not in self._coefficient_tables:
            table = Coefficients(self.fitted, self.encoding, self._reported).table(alpha)
            self._coefficient_tables[alpha] = table
        return self._coefficient_tables[alpha].copy()

    @documented(output_columns.CONTRASTS, weights="by coefficient")
    def contrast(self, weights: Mapping[str, float], *, alpha: float = 0.05) -> pd.DataFrame:
        """A weighted sum of coefficients, named as in `coefficients`: {"age": 10, "sex=F": 1}."""
        require_alpha(alpha)
        return Coefficients(self.fitted, self.encoding, self._reported).contrast(weights, alpha)

    @documented(output_columns.ESTIMATES)
    def heterogeneity(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """The variance of the true effect across the cohort, and a test that it is above zero."""
        table = self.group_test(self.encoding.names, alpha=alpha)
        return table[table["functional"] == "effect"].drop(columns="functional")

    @documented(output_columns.GROUP_TESTS, columns="the features to test together")
    def group_test(self, columns: str | Sequence[str], *, alpha: float = 0.05) -> pd.DataFrame:
        """The variance that `columns` add to the effect and to each arm, and the arms' product."""
        require_alpha(alpha)
        group = design_columns(self.encoding, column_names(columns))
        return functional_table(self.fitted, self._pair, FUNCTIONALS, group, alpha)

    @documented(
        output_columns.CONTRIBUTIONS,
        patient="a dict, a Series, a Spark Row or a one-row pandas frame",
        top="how many features to name",
        pooled="explain `ite_pooled`, and not `ite`",
    )
    def explain(self, patient: Any, *, top: int = 10, pooled: bool = False) -> pd.DataFrame:
        """The features that move one patient's effect most. The contributions sum to it."""
        require_number("top", top, 0, np.inf)
        posterior = self._checked_posterior() if pooled else None
        return explain(patient, self.fitted, self._pair, self.encoding, top, posterior)

    @documented(output_columns.IMPORTANCE)
    def importance(self) -> pd.DataFrame:
        """How much each feature moves the pooled effect."""
        return Variation.of(self.fitted, self._checked_posterior(), self.encoding, self._pair).table

    @documented(
        output_columns.PROJECTIONS,
        columns="the few features to regress the effect on",
        cohort="a table to regress over. Without it, a binary outcome gives log odds ratios",
    )
    def best_linear_projection(
        self, columns: str | Sequence[str], cohort: Any = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The effect, regressed on a few columns while every feature is still adjusted for."""
        require_alpha(alpha)
        parts = self.fitted, self._pair, self.roles, self.encoding
        return linear_projection(*parts, column_names(columns), cohort, alpha)

    @documented()
    def with_direction(self, *, higher_is_better: bool) -> "HITSModel":
        """The same fit, with its direction stated."""
        stated = HITS(**self.estimator.get_params() | {"higher_is_better": higher_is_better})
        return replace(self, estimator=stated)

    @documented(treated="an arm's label", control="another's")
    def pair(self, treated: Any, control: Any) -> "HITSModel":
        """The same fit, comparing two other arms."""
        compared = self.roles.arm_index(treated), self.roles.arm_index(control)
        if compared[0] == compared[1]:
            raise HITSError("A pair needs two different arms.")
        return replace(self, compared=compared)

    @documented()
    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a folder of JSON and arrays, all at once or not at all."""
        if len(self.arms) > 1:
            self.pooled_fit()  # so that no worker that loads the model has to sample
        storage.save(self, path, TAGS, overwrite=overwrite)

    @classmethod
    @documented()
    def load(cls, path: str | os.PathLike[str]) -> "HITSModel":
        """Open a model that this release or any earlier one saved."""
        return storage.load(cls, path, TAGS)

    @property
    def arms(self) -> list[str]:
        """The arms' labels."""
        return self.roles.arm_names

    @property
    def treated(self) -> str:
        """The label of the arm whose effect is reported."""
        return self.arms[self._pair[0]]

    @property
    def control(self) -> str:
        """The label of the arm that it is compared with."""
        return self.arms[self._pair[1]]

    @property
    def crude_effect(self) -> float:
        """The difference of the arms' mean outcomes, with no adjustment."""
        return self.summary.outcome_means[self.treated] - self.summary.outcome_means[self.control]

    def __repr__(self) -> str:
        arms = ", ".join(f"{name!r}: {count:,}" for name, count in self.summary.patients.items())
        columns = len(self.encoding.names)
        return f"<HITSModel of {self.roles.outcome!r} on {columns:,} columns; patients {arms}>"

    @property
    def study(self) -> Fit:
        """The statistics, as `core.comparators` takes them."""
        return self.fitted

    def pooled_fit(self) -> Posterior:
        _ = self._pair
        if self.posterior is None:
            log.info("Pooling the arms")
            sampled = pool_arms(self.fitted, code_columns(self.encoding), len(self.encoding.terms))
            object.__setattr__(self, "posterior", sampled)
        assert self.posterior is not None
        return self.posterior

    @property
    def is_yes_or_no(self) -> bool:
        binary = self.estimator.family == "binomial" or self.summary.yes_or_no
        return binary or (self.roles.event is not None and self.roles.horizon is None)

    @property
    def outcome_phrase(self) -> str:
        """What the effect is an effect on, in words."""
        return outcome_phrase(self.roles, self.encoding.rules, self.estimator.family)

    def overview(self, alpha: float = 0.05, target: str = "sample") -> Overview:
        """What the summaries and the report open with."""
        compares = len(self.arms) > 1
        return Overview(
            treatment=self.roles.treatment,
            outcome=self.outcome_phrase,
            binary=self.estimator.family == "binomial",
            higher_is_better=self.estimator.higher_is_better,
            patients=self.summary.patients,
            left_out=self.summary.reasons,
            columns=len(self.encoding.names),
            compared=(self.treated, self.control) if compares else None,
            alpha=alpha,
            average=self.average_effect(alpha=alpha, target=target).iloc[0] if compares else None,
            heterogeneity=self.heterogeneity().iloc[0].p_value if compares else None,
            warnings=self.summary.warnings,
        )

    def __dir__(self) -> list[str]:
        internal = (
            "is_yes_or_no",
            "outcome_phrase",
            "pooled_fit",
            "posterior",
            "overview",
            "scorer",
            "study",
        )
        methods = [name for name in vars(HITSModel) if name[0] != "_" and name not in internal]
        return [*methods, "estimator", "summary"]

    def _repr_html_(self) -> str:
        from hits_spark.display.pages import notebook_summary  # a worker needs no templates

        return notebook_summary(self.overview())

    @cached_property
    def _coefficient_tables(self) -> dict[float, pd.DataFrame]:
        """By alpha. A wide design's table takes seconds, and a run asks for it twice."""
        return {}

    @property
    def _pair(self) -> tuple[int, int]:
        if len(self.arms) < 2:
            raise HITSError("This model has no `treatment`, so no effect. Use `expected_outcome`.")
        return self.compared

    @property
    def _reported(self) -> dict[int, str]:
        return {index: self.arms[index] for index in (self.compared if self.arms[1:] else [0])}

    def _checked_posterior(self) -> Posterior:
        posterior = self.pooled_fit()
        if posterior.monte_carlo_error > CHAINS_DISAGREE:
            warnings.warn(
                "The pooled fit's chains disagree: its Monte Carlo error is "
                f"{posterior.monte_carlo_error:.2f} standard errors. Features that nearly repeat "
                "each other cause this. Exclude some, or rely on `ite`.",
                HITSWarning,
                stacklevel=4,
            )
        return posterior

    def _groups(
        self,
        patients: Any,
        over: str,
        by: str | Sequence[str] | None,
        target: str,
        quantiles: int | None = None,
    ) -> Groups:
        arm = dict(zip(("treated", "control"), self._pair, strict=True)).get(over)
        if patients is None:
            if by is not None:
                raise HITSError(
                    "The model keeps no rows: to average `by` group, pass the patients."
                )
            population = self.fitted.populations["all" if arm is None else str(arm)]
            return Groups(pd.DataFrame(index=[0]), [population], np.zeros(1, bool))
        frame, grouping = self._as_frame(patients), tuple(column_names(by))
        who: Who = "all" if arm is None else arm
        (groups,) = sum_groups(
            frame, self.fitted, self.roles, self.encoding, [grouping], who, target, quantiles
        )
        if groups is None:
            raise too_many_groups(grouping)
        return groups

    def _score(self, patients: Any, scorer: RowScorer) -> Any:
        frame = self._as_frame(patients)
        table = as_table(frame)
        scores = table.with_columns(table.schema.select(**self.encoding.inputs), scorer)
        return like(patients, scores) if frame is patients else scores[list(scorer.outputs)]

    def _as_frame(self, patients: Any) -> Any:
        """A bare matrix will do, if the model's only feature is a vector."""
        if not (isinstance(patients, np.ndarray) or sparse.issparse(patients)):
            return patients
        if len(self.encoding.blocks) > 1 or not self.encoding.inputs["vectors"]:
            raise HITSError("This model's features are matched by name, so give it a DataFrame.")
        rows = pd.DataFrame(index=range(patients.shape[0]))
        return with_matrix(rows, patients, self.encoding.inputs["vectors"][0])


TAGS: Tags = {"HITS": HITS, "HITSModel": HITSModel}
