"""What a fitted model holds. Its methods are in the `..._methods` modules, by topic."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hits_spark.api.specification import Specification
from hits_spark.api.summary import Summary
from hits_spark.cohorts.built import Recruitment
from hits_spark.cohorts.layouts import with_matrix
from hits_spark.core.estimators.fit import Fit
from hits_spark.core.estimators.pooled.posterior import Posterior
from hits_spark.core.inference.pooling import CHAINS_DISAGREE, pool_arms
from hits_spark.errors import HITSError, HITSWarning
from hits_spark.features.encoding import Encoding
from hits_spark.features.roles import Roles
from hits_spark.postestimation.estimand import outcome_phrase
from hits_spark.postestimation.feature_columns import code_columns
from hits_spark.tables.passes import log


@dataclass(frozen=True, eq=False, repr=False)
class ModelParts:
    estimator: Specification
    roles: Roles
    encoding: Encoding
    fitted: Fit
    summary: Summary
    compared: tuple[int, int]  # the treated arm and the control
    posterior: Posterior | None = None  # sampled when it is first wanted
    recruitment: Recruitment | None = None  # if it was fitted on a built cohort

    def __post_init__(self) -> None:
        object.__setattr__(self, "estimator", self.estimator.sealed())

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

    @property
    def study(self) -> Fit:
        """The statistics, as `core.comparators` takes them."""
        return self.fitted

    @property
    def is_yes_or_no(self) -> bool:
        binary = self.estimator.family == "binomial" or self.summary.yes_or_no
        return binary or (self.roles.event is not None and self.roles.horizon is None)

    @property
    def knows_direction(self) -> bool:
        """For an event, the default of `higher_is_better` is as likely wrong as right."""
        event = self.is_yes_or_no or self.roles.observed is not None
        return self.estimator.direction_stated or not event

    @property
    def outcome_phrase(self) -> str:
        """What the effect is an effect on, in words."""
        return outcome_phrase(self.roles, self.encoding.rules, self.estimator.family)

    def pooled_fit(self) -> Posterior:
        _ = self._pair
        if self.posterior is None:
            log.info("Pooling the arms")
            sampled = pool_arms(self.fitted, code_columns(self.encoding), len(self.encoding.terms))
            object.__setattr__(self, "posterior", sampled)
        assert self.posterior is not None
        return self.posterior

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

    @property
    def _pair(self) -> tuple[int, int]:
        if len(self.arms) < 2:
            raise HITSError("This model has no `treatment`, so no effect. Use `expected_outcome`.")
        return self.compared

    @property
    def _reported(self) -> dict[int, str]:
        return {index: self.arms[index] for index in (self.compared if self.arms[1:] else [0])}

    def _as_frame(self, patients: Any) -> Any:
        """A bare matrix will do, if the model's only feature is a vector."""
        if not (isinstance(patients, np.ndarray) or sparse.issparse(patients)):
            return patients
        if len(self.encoding.blocks) > 1 or not self.encoding.inputs["vectors"]:
            raise HITSError("This model's features are matched by name, so give it a DataFrame.")
        rows = pd.DataFrame(index=range(patients.shape[0]))
        return with_matrix(rows, patients, self.encoding.inputs["vectors"][0])
