"""What a model says of a group of patients."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from hits_spark.api.parts import ModelParts
from hits_spark.core.inference.averages import average_effect, require_target
from hits_spark.descriptions import output_columns
from hits_spark.descriptions.causal_options import (
    AVERAGE_OPTIONS,
    MEASURES,
    ROBUST_OPTIONS,
    ROBUST_SCORES,
)
from hits_spark.descriptions.docstrings import documented
from hits_spark.engines import Frame
from hits_spark.errors import HITSError
from hits_spark.features.encoding_options import column_names
from hits_spark.postestimation.grouping import too_many_groups
from hits_spark.postestimation.groups import Groups, Who, sum_groups
from hits_spark.postestimation.quoted_measures import measure_table
from hits_spark.postestimation.robust_averages import (
    RobustAverages,
    is_doubly_robust,
    robust_averages,
)
from hits_spark.postestimation.robust_scorer import with_robust_scores
from hits_spark.validation import require_alpha


class AverageMethods(ModelParts):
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
