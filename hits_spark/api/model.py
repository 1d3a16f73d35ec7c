"""The fitted model."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hits_spark.api import storage
from hits_spark.api.contrasts import Coefficients
from hits_spark.api.engines import as_table
from hits_spark.api.estimator import HITS
from hits_spark.api.explain import explain
from hits_spark.api.groups import Groups, Who, sum_groups, too_many_groups
from hits_spark.api.heterogeneity import FUNCTIONALS, design_columns, functional_table
from hits_spark.api.layouts import with_matrix
from hits_spark.api.scoring import (
    EffectScores,
    OutcomeScores,
    RowScorer,
    ScoreOptions,
    require_alpha,
)
from hits_spark.api.summary import Summary
from hits_spark.core.averages import require_target
from hits_spark.core.settings import require_choice, require_number
from hits_spark.core.sparsity import SparsityAssisted
from hits_spark.core.study import Study
from hits_spark.errors import HITSError
from hits_spark.features.encoding import Encoding
from hits_spark.features.roles import Roles
from hits_spark.features.rules import column_names


@dataclass(frozen=True, eq=False, repr=False)
class HITSModel:
    """Made by `HITS.fit` or `HITSModel.load`. It holds sums over patients, and no rows."""

    estimator: HITS
    roles: Roles
    encoding: Encoding
    study: Study
    summary: Summary
    compared: tuple[int, int]  # the treated arm and the control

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
    ) -> Any:
        """`patients`, with each one's effect, interval, test and status. Lazy on Spark.

        Intervals have the level 1 - `alpha`. An arm is recommended when a one-sided test at
        `alpha` finds it better by more than `margin`. `details` adds each arm's expected outcome,
        `power_at` the power to find a benefit of that size, and `sparsity` the interval that
        assumes at most so many features matter. docs/output.md describes every column.
        """
        options = ScoreOptions(
            alpha=alpha,
            margin=margin,
            prefix=prefix,
            details=details,
            power_at=power_at,
            sparsity=sparsity,
        )
        return self._score(patients, self.scorer(options))

    def scorer(self, options: ScoreOptions) -> RowScorer:
        """The batch kernel behind `transform`."""
        assisted = None
        if options.sparsity is not None:
            if self.estimator.family != "gaussian":
                raise HITSError("`sparsity` is for family='gaussian'.")
            assisted = SparsityAssisted.of(self.study, self._pair, options.sparsity)
        better, rank = self.estimator.higher_is_better, len(self.arms) > 2
        scores = EffectScores(self.study, self.arms, self._pair, better, options, assisted, rank)
        return RowScorer(self.encoding, scores.suffixes, options.prefix, scores)

    def expected_outcome(
        self, patients: Any, arm: Any = None, *, alpha: float = 0.05, prefix: str = "expected"
    ) -> Any:
        """`patients`, with the expected outcome under one arm (by default the treated)."""
        require_alpha(alpha)
        index = next(iter(self._reported)) if arm is None else self.roles.arm_index(arm)
        scores = OutcomeScores(self.study, index, alpha)
        return self._score(patients, RowScorer(self.encoding, scores.suffixes, prefix, scores))

    def average_effect(
        self,
        patients: Any = None,
        *,
        over: str = "all",
        by: str | Sequence[str] | None = None,
        target: str = "sample",
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The average effect in the fitted cohort, or in `patients` and its groups.

        `over` is "all", "treated" or "control". The `target` is these very patients ("sample"), or
        the "population" that they were drawn from. The p-value is two-sided.
        """
        require_alpha(alpha)
        require_target(target)
        require_choice("over", over, ("all", "treated", "control"))
        arm = dict(zip(("treated", "control"), self._pair, strict=True)).get(over)
        if patients is not None:
            frame, grouping = self._as_frame(patients), tuple(column_names(by))
            who: Who = "all" if arm is None else arm
            (groups,) = sum_groups(
                frame, self.study, self.roles, self.encoding, [grouping], who, target
            )
            if groups is None:
                raise too_many_groups(grouping)
        elif by is None:
            population = self.study.populations["all" if arm is None else str(arm)]
            groups = Groups(pd.DataFrame(index=[0]), [population], np.zeros(1, bool))
        else:
            raise HITSError("The model keeps no rows: to average `by` group, pass the patients.")
        table = groups.averages(self.study, self._pair, target, alpha)
        labels = groups.labels.rename(columns={name: f"{name}_group" for name in table.columns})
        return pd.concat([labels, table], axis=1)

    def coefficients(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """Lasso and debiased coefficients of each arm and their difference, a row for each.

        They are per unit of the feature, in log odds for a binary outcome. `p_adjusted` is Holm's,
        over the features of one arm.
        """
        require_alpha(alpha)
        if alpha not in self._coefficient_tables:
            table = Coefficients(self.study, self.encoding, self._reported).table(alpha)
            self._coefficient_tables[alpha] = table
        return self._coefficient_tables[alpha].copy()

    def contrast(self, weights: Mapping[str, float], *, alpha: float = 0.05) -> pd.DataFrame:
        """A weighted sum of coefficients, named as in `coefficients`: {"age": 10, "sex=F": 1}."""
        require_alpha(alpha)
        return Coefficients(self.study, self.encoding, self._reported).contrast(weights, alpha)

    def heterogeneity(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """The variance of the true effect across the cohort, and a test that it is above zero."""
        table = self.group_test(self.encoding.names, alpha=alpha)
        return table[table["functional"] == "effect"].drop(columns="functional")

    def group_test(self, columns: str | Sequence[str], *, alpha: float = 0.05) -> pd.DataFrame:
        """The variance that `columns` add to the effect and to each arm, and the arms' product."""
        require_alpha(alpha)
        group = design_columns(self.encoding, column_names(columns))
        return functional_table(self.study, self._pair, FUNCTIONALS, group, alpha)

    def explain(self, patient: Any, *, top: int = 10) -> pd.DataFrame:
        """The features that move one patient's effect most. The contributions sum to `ite`."""
        require_number("top", top, 0, np.inf)
        return explain(patient, self.study, self._pair, self.encoding, top)

    def pair(self, treated: Any, control: Any) -> "HITSModel":
        """The same fit, comparing two other arms."""
        compared = self.roles.arm_index(treated), self.roles.arm_index(control)
        if compared[0] == compared[1]:
            raise HITSError("A pair needs two different arms.")
        return replace(self, compared=compared)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a folder of JSON and arrays, all at once or not at all."""
        storage.save(self, path, overwrite=overwrite)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "HITSModel":
        return storage.load(cls, path)

    @property
    def arms(self) -> list[str]:
        return self.roles.arm_names

    @property
    def treated(self) -> str:
        return self.arms[self._pair[0]]

    @property
    def control(self) -> str:
        return self.arms[self._pair[1]]

    @property
    def crude_effect(self) -> float:
        """The difference of the arms' mean outcomes, with no adjustment."""
        return self.summary.outcome_means[self.treated] - self.summary.outcome_means[self.control]

    def __repr__(self) -> str:
        arms = ", ".join(f"{name!r}: {count:,}" for name, count in self.summary.patients.items())
        columns = len(self.encoding.names)
        return f"<HITSModel of {self.roles.outcome!r} on {columns:,} columns; patients {arms}>"

    def _repr_html_(self) -> str:
        from hits_spark.report import summary_html

        return summary_html(self)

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

    def _score(self, patients: Any, scorer: RowScorer) -> Any:
        frame = self._as_frame(patients)
        table = as_table(frame)
        scores = table.with_columns(table.schema.select(**self.encoding.inputs), scorer)
        return scores if frame is patients else scores[list(scorer.outputs)]

    def _as_frame(self, patients: Any) -> Any:
        """A bare matrix will do, if the model's only feature is a vector."""
        if not (isinstance(patients, np.ndarray) or sparse.issparse(patients)):
            return patients
        if len(self.encoding.blocks) > 1 or not self.encoding.inputs["vectors"]:
            raise HITSError("This model's features are matched by name, so give it a DataFrame.")
        rows = pd.DataFrame(index=range(patients.shape[0]))
        return with_matrix(rows, patients, self.encoding.inputs["vectors"][0])
