"""Coefficients and their linear and quadratic forms, in the user's units and names."""

import difflib
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from hits_spark.core.arrays import Array, dense
from hits_spark.core.estimators.fit import Fit
from hits_spark.core.estimators.intervals import Effect, Normal
from hits_spark.core.inference.multiplicity import holm_adjusted
from hits_spark.core.inference.quadratic import quadratic_form
from hits_spark.core.status import Status, status_names
from hits_spark.errors import HITSError
from hits_spark.features.encoding import Category, Encoding
from hits_spark.tables.labels import loose, quoted

INTERCEPT = "(intercept)"
DIFFERENCE = "difference"


class Coefficients:
    """Each coefficient as a loading. A level is measured from its column's commonest level."""

    def __init__(self, fitted: Fit, encoding: Encoding, arms: Mapping[int, str]) -> None:
        """`arms` names the one arm to report, or the treated and then the control."""
        self._fitted, self._arms = fitted, arms
        # By alpha. A wide design's table takes seconds, and a run asks for it twice.
        self._tables: dict[float, pd.DataFrame] = {}
        width = len(encoding.names)
        loadings = sparse.lil_matrix(sparse.eye(width + 1, width, k=-1))
        for start, block in encoding.placed():
            if isinstance(block, Category):
                loadings[0, start] = 1
                loadings[start + 2 : start + 1 + len(block.names), start] = -1

        kept = np.setdiff1d(np.arange(-1, width), encoding.references).astype(int) + 1
        self.names = np.array([INTERCEPT, *encoding.names], object)[kept].tolist()
        self._loadings = loadings.tocsr()[kept]

    def table(self, alpha: float) -> pd.DataFrame:
        if alpha not in self._tables:
            self._tables[alpha] = self._table(alpha)
        return self._tables[alpha].copy()

    def _table(self, alpha: float) -> pd.DataFrame:
        blocks = [slice(start, start + 512) for start in range(0, len(self.names), 512)]
        intercept = np.arange(len(self.names)) == 0
        parts = [
            self._estimate(dense(self._loadings[b]), intercept[b], self.names[b], alpha)
            for b in blocks
        ]
        table = pd.concat(parts, ignore_index=True)
        adjusted = table.groupby("arm")["p_value"].transform(lambda p: holm_adjusted(p.to_numpy()))
        table.insert(len(table.columns) - 1, "p_adjusted", adjusted)
        return table

    def contrast(self, weights: Mapping[str, float], alpha: float) -> pd.DataFrame:
        combination = np.zeros(len(self.names))
        for name, weight in weights.items():
            if name not in self.names:
                near = difflib.get_close_matches(name, self.names, 3) or self.names
                raise HITSError(f"There is no coefficient {name!r}. There are {quoted(near)}.")
            combination[self.names.index(name)] = weight
        if not np.isfinite(combination).all() or not combination.any():
            raise HITSError("A contrast needs finite weights, and at least one that is not zero.")
        loading = (self._loadings.T @ combination)[None]
        single = np.count_nonzero(combination) == 1
        return self._estimate(loading, combination[:1], [""], alpha, single).drop(columns="feature")

    def _estimate(
        self,
        loadings: Array,
        intercept: Array,
        names: Sequence[str],
        alpha: float,
        single: bool = True,
    ) -> pd.DataFrame:
        fitted = self._fitted
        lams = {index: fitted.coefficient_lam(index) if single else None for index in self._arms}
        estimates = [fitted.estimate(i, loadings, intercept, lam=lam) for i, lam in lams.items()]
        parts = [
            (arm, result.plugin, Normal(result.value, result.variance), result.status)
            for arm, result in zip(self._arms.values(), estimates, strict=True)
        ]
        if len(estimates) == 2:
            (first, second), (treated, control) = self._arms, estimates
            difference = fitted.effect((first, second), treated, control).on_link_scale
            status = np.maximum(treated.status, control.status)
            parts.append((DIFFERENCE, treated.plugin - control.plugin, difference, status))
        frames = [
            pd.DataFrame({"feature": names, "arm": arm, "lasso": lasso}).join(
                _inferred(estimate, status, alpha)
            )
            for arm, lasso, estimate, status in parts
        ]
        return pd.concat(frames).sort_index(kind="stable").reset_index(drop=True)


def _inferred(estimate: Normal, status: Array, alpha: float) -> pd.DataFrame:
    table = interval_table(estimate, alpha)
    # A coefficient that the data cannot tell from another has no estimate worth showing.
    table.loc[status >= Status.UNSUPPORTED] = np.nan
    return table.assign(status=status_names(status))


def interval_table(estimate: Normal | Effect, alpha: float) -> pd.DataFrame:
    lower, upper = estimate.interval(alpha)
    columns = {"estimate": estimate.value, "se": estimate.se, "lower": lower, "upper": upper}
    return pd.DataFrame(columns | {"p_value": estimate.p_value})


# Each functional weighs the (treated, control) coefficients into its two sides.
FUNCTIONALS = {
    "effect": ((1, -1), (1, -1)),
    "treated": ((1, 0), (1, 0)),
    "control": ((0, 1), (0, 1)),
    "inner_product": ((1, 0), (0, 1)),
}


def design_columns(encoding: Encoding, names: Sequence[str]) -> Array:
    """The design's columns that come from any of the table's columns `names`, or are so named."""
    owners = [
        set(map(loose, [name, *sources]))
        for name, sources in zip(encoding.names, encoding.sources, strict=True)
    ]
    known = set().union(*owners)
    if unknown := [name for name in names if loose(name) not in known]:
        raise HITSError(f"{quoted(unknown)} is not a feature. There are {quoted(encoding.names)}.")
    if not names:
        raise HITSError("Name at least one column.")
    wanted = set(map(loose, names))
    return np.flatnonzero([bool(wanted & origins) for origins in owners])


def functional_table(
    fitted: Fit,
    pair: tuple[int, int],
    functionals: Mapping[str, tuple[Sequence[int], Sequence[int]]],
    group: Array,
    alpha: float,
) -> pd.DataFrame:
    rows = []
    for name, (left, right) in functionals.items():
        estimate, status = quadratic_form(fitted, pair, np.array(left), np.array(right), group)
        row = interval_table(estimate, alpha)
        if left == right:
            # A variance is never negative, so its test has one side.
            row[["estimate", "lower", "upper"]] = row[["estimate", "lower", "upper"]].clip(lower=0)
            row["p_value"] = estimate.p_above(0)
        row.insert(0, "functional", name)
        rows.append(row.assign(status=status_names(np.array([status]))))
    return pd.concat(rows, ignore_index=True)
