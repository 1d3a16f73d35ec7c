"""What a model says of each patient."""

from typing import Any, overload

import numpy as np
import pandas as pd
from scipy import sparse

from hits_spark.api.parts import ModelParts
from hits_spark.api.specification import Specification
from hits_spark.core.inference.sparsity import SparsityAssisted
from hits_spark.descriptions import output_columns
from hits_spark.descriptions.docstrings import documented
from hits_spark.engines import Frame, as_table, like
from hits_spark.errors import HITSError
from hits_spark.postestimation.explain import explain
from hits_spark.postestimation.score_options import ScoreOptions
from hits_spark.postestimation.scoring import EffectScores, OutcomeScores, PooledScores, RowScorer
from hits_spark.postestimation.unsupported import Reasons
from hits_spark.validation import require_alpha, require_number


class ScoringMethods(ModelParts):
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
        if self.is_yes_or_no:
            require_direction(self.estimator)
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

    def _score(self, patients: Any, scorer: RowScorer) -> Any:
        frame = self._as_frame(patients)
        table = as_table(frame)
        scores = table.with_columns(table.schema.select(**self.encoding.inputs), scorer)
        return like(patients, scores) if frame is patients else scores[list(scorer.outputs)]


def require_direction(estimator: Specification) -> None:
    if not estimator.direction_stated:
        raise HITSError(
            "A choice needs to know whether the event is good or bad. Fit with "
            "higher_is_better=False (--lower-is-better) for a harm, or True for a benefit; or "
            "tell a fitted model by `with_direction`."
        )
