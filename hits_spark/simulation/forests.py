"""Two forests that also estimate each patient's effect, as peers. Both run on one core."""

import warnings
from collections.abc import Iterator
from importlib.util import find_spec

import numpy as np
from scipy.special import ndtr

from hits_spark.errors import HITSError
from hits_spark.simulation.measures import ALPHA, Record, judge_choices
from hits_spark.simulation.trial import Trial

_LIMITS = (ALPHA / 2, 1 - ALPHA / 2)


def causal_forest(trial: Trial) -> Iterator[Record]:
    """EconML's CausalForestDML with 500 trees, and otherwise its defaults."""
    _require("causal-forest", "econml")
    from econml.dml import CausalForestDML

    rows = trial.rows
    forest = CausalForestDML(discrete_treatment=True, n_estimators=500, n_jobs=1, random_state=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of its cross-validation, at penalties that it rejects
        forest.fit(rows.outcome, rows.arm, X=rows.design)
    limits = forest.effect_interval(trial.loadings, alpha=ALPHA)
    return judge_choices(forest.effect(trial.loadings), limits, trial.truth)


def bayesian_causal_forest(trial: Trial) -> Iterator[Record]:
    """stochtree's BCF: one chain of 500 sweeps from a warm start, probit for a binary outcome."""
    _require("bcf", "stochtree")
    from stochtree import BCFModel, OutcomeModel

    rows, forest, binary = trial.rows, BCFModel(), trial.family.is_risk
    link = {"outcome_model": OutcomeModel(outcome="binary", link="probit")} if binary else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of columns with few values
        forest.sample(
            rows.design,
            rows.arm.astype(float),
            rows.outcome,
            X_test=trial.loadings,
            Z_test=np.ones(len(trial.loadings)),
            num_gfr=10,
            num_burnin=200,
            num_mcmc=300,
            general_params={"random_seed": 0, "num_threads": 1, **link},
        )
    draws = forest.tau_hat_test
    if binary:
        draws = ndtr(forest.mu_hat_test + draws) - ndtr(forest.mu_hat_test)
    return judge_choices(draws.mean(axis=1), np.quantile(draws, _LIMITS, axis=1), trial.truth)


def _require(method: str, package: str) -> None:
    if find_spec(package) is None:
        raise HITSError(f"The method `{method}` needs a package: pip install {package}")
