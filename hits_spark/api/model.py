"""The estimator, and the model that it fits. Each holds or makes the other."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from hits_spark.api import fitting, storage
from hits_spark.api.average_methods import AverageMethods
from hits_spark.api.deciding import overview_of
from hits_spark.api.feature_methods import FeatureMethods
from hits_spark.api.scoring_methods import ScoringMethods
from hits_spark.api.specification import Specification
from hits_spark.api.storage import Tags
from hits_spark.cohorts.built import BuiltCohort
from hits_spark.descriptions.docstrings import documented
from hits_spark.display.disclosure import SMALLEST_SHOWN
from hits_spark.display.names import DisplayNames
from hits_spark.display.overview import Overview
from hits_spark.errors import HITSError

_INTERNAL = {"is_yes_or_no", "knows_direction", "outcome_phrase", "overview", "pooled_fit"}
_INTERNAL |= {"posterior", "scorer", "study"}


@documented()
@dataclass(frozen=True, kw_only=True)
class HITS(Specification):
    """High-dimensional individualised treatment selection (Cai, Cai and Guo).

    >>> model = HITS(treatment="therapy", treated="new", control="usual", outcome="crp",
    ...              higher_is_better=False, id="patient_id").fit(cohort)
    >>> scores = model.transform(patients)

    `treatment=None` fits one sample, for `expected_outcome`.
    """

    @documented(cohort="a pandas or Spark DataFrame, or a result of `build_cohort`")
    def fit(self, cohort: Any, *, code_names: Mapping[Any, str] | None = None) -> "HITSModel":
        """Fit the study, and return the model. The estimator itself does not change."""
        names = dict(code_names or {})
        if not isinstance(cohort, BuiltCohort):
            return HITSModel(self, *fitting.fit(self, cohort, names))
        parts = fitting.fit(self, cohort.patients, cohort.code_names | names)
        return HITSModel(self, *parts, recruitment=cohort.recruitment)

    def __dir__(self) -> list[str]:
        return [*self.get_params(), "fit", "get_params", "set_params"]


@dataclass(frozen=True, eq=False, repr=False)
class HITSModel(ScoringMethods, AverageMethods, FeatureMethods):
    """Made by `HITS.fit` or `HITSModel.load`. It holds sums over patients, and no rows.

    Attributes:
        estimator: the `HITS` that made it
        summary: counts, what was dropped, warnings and timings
    """

    estimator: HITS

    @documented(treated="an arm's label", control="another's")
    def pair(self, treated: Any, control: Any) -> "HITSModel":
        """The same fit, comparing two other arms."""
        compared = self.roles.arm_index(treated), self.roles.arm_index(control)
        if compared[0] == compared[1]:
            raise HITSError("A pair needs two different arms.")
        return replace(self, compared=compared)

    @documented()
    def with_direction(self, *, higher_is_better: bool) -> "HITSModel":
        """The same fit, with its direction stated."""
        stated = HITS(**self.estimator.get_params()).set_params(higher_is_better=higher_is_better)
        return replace(self, estimator=stated)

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

    def overview(
        self,
        alpha: float = 0.05,
        target: str = "sample",
        margin: float = 0.0,
        names: DisplayNames | None = None,
        min_count: int = SMALLEST_SHOWN,
    ) -> Overview:
        """What the summaries and the report open with."""
        return overview_of(self, alpha, target, margin, names or DisplayNames(), min_count)

    def __repr__(self) -> str:
        arms = ", ".join(f"{name!r}: {count:,}" for name, count in self.summary.patients.items())
        columns = len(self.encoding.names)
        return f"<HITSModel of {self.roles.outcome!r} on {columns:,} columns; patients {arms}>"

    def __dir__(self) -> list[str]:
        names = {name for kind in type(self).__mro__ for name in vars(kind) if name[0] != "_"}
        return [*names - _INTERNAL, "estimator", "summary"]

    def _repr_html_(self) -> str:
        from hits_spark.display.pages import notebook_summary  # a worker needs no templates

        return notebook_summary(self.overview())


TAGS: Tags = {"HITS": HITS, "HITSModel": HITSModel}
