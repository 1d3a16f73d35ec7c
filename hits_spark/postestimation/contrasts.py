"""Coefficients and their linear combinations, in the user's units and names."""

import difflib
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from hits_spark.core.arrays import Array, dense
from hits_spark.core.estimators.fit import Fit
from hits_spark.core.estimators.intervals import Effect, Normal
from hits_spark.core.inference.multiplicity import holm_adjusted
from hits_spark.core.status import Status, status_names
from hits_spark.errors import HITSError
from hits_spark.features.encoding import Category, Encoding
from hits_spark.tables.labels import quoted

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
        references, start = set(), 0
        for block in encoding.blocks:
            if isinstance(block, Category):
                references.add(start + 1)
                loadings[0, start] = 1
                loadings[start + 2 : start + 1 + len(block.names), start] = -1
            start += len(block.names)
        kept = [row for row in range(width + 1) if row not in references]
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
