"""What a model says of its features."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import pandas as pd

from hits_spark.api.parts import ModelParts
from hits_spark.descriptions import output_columns
from hits_spark.descriptions.docstrings import documented
from hits_spark.features.encoding_options import column_names
from hits_spark.postestimation.contrasts import Coefficients
from hits_spark.postestimation.heterogeneity import FUNCTIONALS, design_columns, functional_table
from hits_spark.postestimation.importance import Variation
from hits_spark.postestimation.linear_projection import linear_projection
from hits_spark.validation import require_alpha


class FeatureMethods(ModelParts):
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

    @cached_property
    def _coefficient_tables(self) -> dict[float, pd.DataFrame]:
        """By alpha. A wide design's table takes seconds, and a run asks for it twice."""
        return {}
