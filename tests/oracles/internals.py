"""All that the oracles need beyond the public interface and `model.fitted`."""

import numpy as np

from hits_spark.core.estimators.intervals import Normal
from hits_spark.core.estimators.pooled.chains import SlopeDraws
from hits_spark.core.inference.empirical_null import EmpiricalNull
from hits_spark.report import examine


def pooled_from(model, draws, monkeypatch):
    """The likelihood that the chains are given, and the posterior if they return these `draws`."""
    given = []

    def sample(likelihood, *_):
        given.append(likelihood)
        return SlopeDraws(draws / likelihood.unit, np.zeros_like(draws[:, 0]), 0.0)

    monkeypatch.setattr(SlopeDraws, "sample", sample)
    posterior = model.pooled_fit()
    return given[0], posterior


def posterior_of(model):
    return model.pooled_fit()


def calibrated(controls, control_variances, estimate, variance):
    result = EmpiricalNull.of(Normal(controls, control_variances)).calibrate(
        Normal(estimate, variance)
    )
    return result.value, result.variance


def balance(model, cohort):
    """By feature, the standardised `difference`, and that `before` and `after` weighting."""
    found = examine(model, cohort=cohort)
    return found.balance.merge(found.checks.weighting.balance, on="feature")
