"""The best linear projection: the effect, regressed on a few columns and debiased."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hits_spark.core.aggregates.cohort import Rows, Totals
from hits_spark.core.aggregates.moments import Moments
from hits_spark.core.arrays import Array, dense
from hits_spark.core.estimators.fit import Fit, cohort_covariance
from hits_spark.core.estimators.intervals import Normal
from hits_spark.core.regression.arm import ArmEstimate
from hits_spark.core.regression.predictor import LinearPredictor
from hits_spark.core.regression.surface import Surface
from hits_spark.core.status import status_names
from hits_spark.engines import as_table
from hits_spark.errors import HITSError
from hits_spark.features.encoding import Encoding
from hits_spark.features.reader import RowReader, TableCohort
from hits_spark.features.roles import Roles
from hits_spark.postestimation.contrasts import INTERCEPT, design_columns, interval_table
from hits_spark.tables.labels import quoted
from hits_spark.tables.passes import Passes


@dataclass(frozen=True, eq=False)
class _Functionals:
    """One arm's part of each coefficient: its plug-in value, and that value's gradient."""

    plugin: Array
    intercept: Array
    loadings: Array


def linear_projection(
    fitted: Fit,
    pair: tuple[int, int],
    roles: Roles,
    encoding: Encoding,
    names: Sequence[str],
    cohort: Any,
    alpha: float,
) -> pd.DataFrame:
    chosen = _regressors(fitted, encoding, names)
    if cohort is None:
        predictors = [fitted.arms[index].predictor for index in pair]
        functionals = [[each] for each in _from_the_model(fitted, predictors, chosen, names)]
    else:
        rows = TableCohort(Passes(as_table(cohort)), RowReader(roles, encoding))
        step = _Sums(chosen, fitted.columns.mean[chosen], fitted.surface, pair)
        functionals = step.finish(rows.total(step, "Projecting the effect"), names)

    estimates = []
    for index, causes in zip(pair, functionals, strict=True):
        value, parts = causes[0].plugin, []
        for cause, each in zip(fitted.causes, causes, strict=False):
            parts.append(
                cause.estimate(index, each.loadings, each.intercept, lam=_lam(cause, index))
            )
            refit = _linear(cause.arms[index].predictor, each.intercept, each.loadings)
            value = value + parts[-1].value - refit
        estimates.append(replace(ArmEstimate.joined(parts), value=value))
    effect: Normal = fitted.effect(pair, *estimates).on_link_scale
    table = interval_table(effect, alpha)
    table.insert(0, "feature", [INTERCEPT, *(encoding.names[column] for column in chosen)])
    on_link_scale = cohort is None and not fitted.family.is_linear
    return table.assign(
        scale=fitted.family.link_effect if on_link_scale else "difference",
        status=status_names(np.maximum(*(estimate.status for estimate in estimates))),
    )


def _regressors(fitted: Fit, encoding: Encoding, names: Sequence[str]) -> Array:
    """Without the terms of `expand`, and without each category's commonest level."""
    plain = len(encoding.names) - len(encoding.terms)
    chosen = design_columns(encoding, names)
    chosen = np.setdiff1d(chosen[chosen < plain], encoding.references)
    if not chosen.size or not fitted.columns.scale[chosen].all():
        raise _inseparable(names)
    return chosen


def _from_the_model(
    fitted: Fit, predictors: Sequence[LinearPredictor], chosen: Array, names: Sequence[str]
) -> list[_Functionals]:
    mean, covariance = cohort_covariance(fitted, chosen)
    slopes = _inverse(covariance[:, chosen], names) @ covariance
    loadings, intercept = (
        np.vstack([mean - mean[chosen] @ slopes, slopes]),
        np.eye(1 + len(chosen))[0],
    )
    loadings[np.abs(loadings) < 1e-10 * np.abs(loadings).max(axis=1, keepdims=True)] = 0
    return [_Functionals(_linear(p, intercept, loadings), intercept, loadings) for p in predictors]


@dataclass(frozen=True, eq=False)
class _Sums:
    """Runs on an executor."""

    chosen: Array
    origin: Array
    surface: Surface
    pair: tuple[int, int]

    def __call__(self, rows: Rows) -> Totals:
        regressors = dense(rows.design[:, self.chosen]) - self.origin
        weight = rows.sampling_weight
        weighted = np.column_stack([np.ones(len(regressors)), regressors]).T * weight
        totals: Totals = {"regressors": Moments.of(regressors, weight)}
        for arm in self.pair:
            etas = self.surface.etas(arm, rows.design)
            means = weighted @ self.surface.mean(arm, etas)
            pulls = weighted * self.surface.slopes(arm, etas)[:, None]
            parts = ((means, each.sum(axis=1), (rows.design.T @ each.T).T) for each in pulls)
            totals["sums", arm] = np.array([*map(np.column_stack, parts)])
        return totals

    def finish(self, totals: Totals, names: Sequence[str]) -> list[list[_Functionals]]:
        """By arm, and then by cause."""
        if "regressors" not in totals:
            raise HITSError("The cohort has no usable row to project the effect on.")
        moments = totals["regressors"]
        centring = np.column_stack([-moments.mean, np.eye(len(self.chosen))])
        slopes = _inverse(moments.scatter, names) @ centring
        level = (
            np.eye(1 + len(self.chosen))[0] / moments.weight - (self.origin + moments.mean) @ slopes
        )
        solved = (np.vstack([level, slopes]) @ totals["sums", arm] for arm in self.pair)
        return [[_Functionals(s[:, 0], s[:, 1], s[:, 2:]) for s in causes] for causes in solved]


def _linear(predictor: LinearPredictor, intercept: Array, loadings: Array) -> Array:
    centred = loadings - np.outer(intercept, predictor.centre)
    return intercept * predictor.level + centred @ predictor.slopes


def _inverse(covariance: Array, names: Sequence[str]) -> Array:
    spread = np.sqrt(np.diag(covariance))
    if not spread.all() or np.linalg.cond(covariance / np.outer(spread, spread)) > 1e9:
        raise _inseparable(names)
    return np.linalg.inv(covariance / np.outer(spread, spread)) / np.outer(spread, spread)


def _inseparable(names: Sequence[str]) -> HITSError:
    return HITSError(
        f"The effect cannot be projected on {quoted(names)}: one of them is constant, is a term of "
        "`expand`, or follows from the others. Name fewer."
    )


def _lam(fitted: Fit, index: int) -> float:
    """Exact where an average would be, and otherwise as for a single coefficient."""
    return fitted.coefficient_lam(index) if fitted.average_lam(index) else 0.0
