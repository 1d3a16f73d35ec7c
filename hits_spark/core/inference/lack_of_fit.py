"""Lack of fit: do the residuals follow curves or products of the features that matter most?

Each term gets a score test in each arm, clear of the model's own columns and with a sandwich
variance (Wooldridge's robust form). Bonferroni's rule joins the tests.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy import linalg

from hits_spark.core.aggregates.cohort import Rows, Totals
from hits_spark.core.aggregates.moments import Columns
from hits_spark.core.arrays import Array, dense, sum_by
from hits_spark.core.estimators.fit import Fit
from hits_spark.core.estimators.intervals import Normal, equality_p_value
from hits_spark.core.outcomes.family import Family
from hits_spark.core.regression.predictor import LinearPredictor

LEVEL = 0.01
# A huge cohort finds any misfit, so it must also be this share of the residual variance.
MATERIAL = 0.01
LEADING_COLUMNS = 12
_SPARE_PATIENTS = 20
_REACH = 3  # standard deviations: a few outliers must not decide a test


@dataclass(frozen=True)
class Misfit:
    p_value: float
    share: float  # of an arm's residual variance that the significant terms explain
    term: str  # the one with the strongest evidence
    tests: int
    shifts: dict[int, float]  # by arm: how far the significant terms would move its average
    uneven: float  # the p-value that those terms are the same in every arm, and so cancel
    bend: float  # a z statistic: how the outcome bends upward from its fitted value

    @property
    def is_material(self) -> bool:
        return self.p_value < LEVEL and self.share >= MATERIAL


@dataclass(frozen=True, eq=False)
class TermTests:
    family: Family
    columns: Columns
    predictors: dict[int, LinearPredictor]
    spreads: dict[int, float]  # of each arm's linear predictor
    leading: Array
    names: list[str]  # of the terms

    @classmethod
    def of_fit(
        cls, fitted: Fit, tested: Sequence[int], column_names: Sequence[str], hidden: Array
    ) -> "TermTests":
        """No term is built from a `hidden` column."""
        arms, strength = {i: fitted.arms[i] for i in tested}, np.zeros(len(hidden))
        for arm in arms.values():
            # The selected columns lead, and the others follow by their bare correlation.
            strength[arm.live] += np.abs(arm.coefficients) + 1e-3 * np.abs(arm.cross)
        strength[hidden] = 0
        leading = np.argsort(-strength)[: min(LEADING_COLUMNS, np.count_nonzero(strength))]
        pairs = combinations_with_replacement([column_names[c] for c in leading], 2)
        names = [f"a curve in {a}" if a == b else f"the product of {a} and {b}" for a, b in pairs]
        return cls(
            fitted.family.likelihood,
            fitted.columns,
            {i: arm.predictor for i, arm in arms.items()},
            {i: a.spread or 1 for i, a in arms.items()},
            leading,
            [*names, *["a curve in the fitted value"] * 2],
        )

    def __call__(self, rows: Rows) -> Totals:
        """Runs on an executor, on whole clusters."""
        family, totals = self.family, Totals()
        totals["cohort weight"] = rows.sampling_weight.sum()
        for arm, predictor in self.predictors.items():
            eta = predictor(rows.design)
            basis, slope = self._basis(arm, rows, eta), family.slope(eta)
            totals["cohort terms", arm] = (rows.sampling_weight * slope) @ basis
            members = (rows.arm == arm) & (rows.weight > 0)
            if not members.any():
                continue
            basis, weight = basis[members], rows.weight[members]
            residual = (rows.outcome - family.mean(eta))[members]
            scores = basis * (weight * residual)[:, None]
            scores = scores if rows.cluster is None else sum_by(rows.cluster[members], scores)
            basis *= np.sqrt(weight * slope[members])[:, None]
            totals["weight", arm] = weight.sum()
            totals["score", arm] = scores.sum(axis=0)
            totals["meat", arm] = scores.T @ scores
            totals["information", arm] = basis.T @ basis
            totals["residuals", arm] = np.array(
                [len(residual), weight @ residual**2, weight**2 @ residual**2]
            )
        return totals

    def _basis(self, arm: int, rows: Rows, eta: Array) -> Array:
        """The intercept and the linear columns, and then the terms."""
        predictor = self.predictors[arm]
        linear = np.union1d(np.flatnonzero(predictor.slopes), self.leading)
        x = (dense(rows.design[:, linear]) - self.columns.mean[linear]) / self.columns.scale[linear]
        leading = x[:, np.searchsorted(linear, self.leading)].clip(-_REACH, _REACH)
        first, second = np.triu_indices(len(self.leading))
        products = leading.take(first, axis=1) * leading.take(second, axis=1)
        index = ((eta - predictor.level) / self.spreads[arm]).clip(-_REACH, _REACH)
        return np.column_stack([np.ones(len(x)), x, products, index**2, index**3])

    def finish(self, totals: Totals) -> Misfit | None:
        """None if there is nothing to test, or too few patients to test it on."""
        by_arm = {a: self._tests(totals, a) for a in self.predictors if ("score", a) in totals}
        tests = list(by_arm.values())
        count = sum(len(test.terms) for test in tests)
        if not count:
            return None
        worst = min(tests, key=lambda test: test.p_values.min(initial=2))
        return Misfit(
            p_value=min(1.0, count * float(worst.p_values.min())),
            share=max(test.explained(LEVEL / count) for test in tests),
            term=self.names[worst.terms[worst.p_values.argmin()]],
            tests=count,
            shifts={arm: test.shift(LEVEL / count) for arm, test in by_arm.items()},
            uneven=_uneven(tests, LEVEL / count),
            bend=sum(test.z(len(self.names) - 2) for test in tests) / np.sqrt(len(tests)),
        )

    def _tests(self, totals: Totals, arm: int) -> "_Tests":
        information = totals["information", arm]
        patients, squares, weighted_squares = totals["residuals", arm]
        k = len(information) - len(self.names)
        shadow = linalg.pinvh(information[:k, :k], rtol=1e-10) @ information[:k, k:]
        clear = np.vstack([-shadow, np.eye(len(self.names))])
        gram = clear.T @ information @ clear
        is_new = np.diag(gram) > 1e-6 * np.diag(information)[k:]
        terms = np.flatnonzero(is_new & (patients >= k + _SPARE_PATIENTS))
        clear, gram = clear[:, terms], gram[np.ix_(terms, terms)]
        # A term that few patients carry can meet only small residuals, hence the model's floor.
        variance = np.maximum(
            np.diag(clear.T @ totals["meat", arm] @ clear),
            np.diag(gram) * weighted_squares / information[0, 0],
        )
        score = Normal(totals["score", arm] @ clear, variance * patients / max(patients - k, 1))
        total = squares * totals["weight", arm] / information[0, 0]
        means = totals["cohort terms", arm] @ clear / totals["cohort weight"]
        return _Tests(terms, score.p_value, score.value, score.variance, gram, total, means)


@dataclass(frozen=True, eq=False)
class _Tests:
    terms: Array
    p_values: Array
    scores: Array
    variances: Array
    gram: Array
    residual_squares: float
    cohort_means: Array  # of the terms, whose means in the arm itself are zero

    def z(self, term: int) -> float:
        return float(np.sum((self.scores / np.sqrt(self.variances))[self.terms == term]))

    def explained(self, level: float) -> float:
        return float(self.scores @ self._coefficients(level) / self.residual_squares)

    def shift(self, level: float) -> float:
        return float(self.cohort_means @ self._coefficients(level))

    def _coefficients(self, level: float) -> Array:
        """Of the terms that are significant at `level`, fitted together."""
        chosen, coefficients = self.p_values < level, np.zeros(len(self.terms))
        if chosen.any():
            inverse = linalg.pinvh(self.gram[np.ix_(chosen, chosen)], rtol=1e-8)
            coefficients[chosen] = inverse @ self.scores[chosen]
        return coefficients


def _uneven(arms: Sequence[_Tests], level: float) -> float:
    found = np.unique(np.concatenate([arm.terms[arm.p_values < level] for arm in arms]))
    p_values = [1.0]
    for term in found:
        alone = [(a.scores, a.variances, np.diag(a.gram), a.terms == term) for a in arms]
        score, variance, gram = np.hstack([np.array(parts)[:, tested] for *parts, tested in alone])
        p_values.append(len(found) * equality_p_value(score / gram, np.diag(variance / gram**2)))
    return float(np.nanmin(p_values))
