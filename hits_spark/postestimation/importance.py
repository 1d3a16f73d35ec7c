"""How much each feature moves the pooled effect, and whether that is enough to change a choice."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

from hits_spark.core.aggregates.columns import are_indicators
from hits_spark.core.arrays import Array
from hits_spark.core.estimators.fit import Fit
from hits_spark.core.estimators.pooled.posterior import Posterior
from hits_spark.core.inference.cohort_covariance import cohort_covariance
from hits_spark.features.encoding import Encoding
from hits_spark.postestimation.feature_columns import columns_by_feature

# The better arm depends on the patient if the other is ahead for this share of them,
MINORITY = 0.05
# and the estimates hold this share of the variance that the effect is thought to have;
RELIABILITY = 0.35
# or if one feature that surely modifies the effect turns it round for those who have it.
SURE = 0.9


@dataclass(frozen=True, eq=False)
class Variation:
    """Of the pooled effect over the cohort, on the linear predictor's scale."""

    table: pd.DataFrame
    level: float  # for the average patient
    spread: float  # over patients; zero if it is mostly noise
    extremes: Array  # what each sure modifier makes of `level`, at either end

    @classmethod
    def of(
        cls, fitted: Fit, posterior: Posterior, encoding: Encoding, pair: tuple[int, int]
    ) -> "Variation":
        covariance = cohort_covariance(fitted)[1] / np.outer(posterior.scale, posterior.scale)
        draws = posterior.effect_slopes(pair)
        slopes, chance = draws.mean(axis=1), 1 - np.prod(1 - posterior.jumped[list(pair)], axis=0)
        features = columns_by_feature(encoding)
        variances = np.array(
            [slopes[c] @ covariance[np.ix_(c, c)] @ slopes[c] for c in features.values()]
        ).clip(0)
        per_unit = slopes / posterior.scale
        table = pd.DataFrame(
            {
                "feature": list(features),
                "importance": variances / (variances.sum() or 1),
                "spread": np.sqrt(variances),
                "slope": [
                    per_unit[c[0]] if _is_line(c, encoding) else np.nan for c in features.values()
                ],
                "chance_modifies": [1 - np.prod(1 - chance[c]) for c in features.values()],
            }
        )
        level = float(np.mean(posterior.levels[pair[0]] - posterior.levels[pair[1]]))
        seen = float(slopes @ covariance @ slopes)
        thought = float(np.mean(np.sum(draws * (covariance @ draws), axis=0)))
        extremes = level + (slopes * _typical_departures(posterior))[:, chance > SURE]
        ordered = table.sort_values("importance", ascending=False, kind="stable", ignore_index=True)
        return cls(ordered, level, np.sqrt(seen) if seen > RELIABILITY * thought else 0.0, extremes)

    def crosses(self, threshold: float) -> bool:
        """Whether the effect is on the other side of `threshold` for a real group of patients."""
        gap = self.level - threshold
        broadly = abs(gap) < -ndtri(MINORITY) * self.spread
        return bool(broadly or ((self.extremes - threshold) * gap < 0).any())


def _is_line(columns: Array, encoding: Encoding) -> bool:
    """Whether the feature is one number, but for its missing-value indicator."""
    first, *others = (encoding.names[column] for column in columns)
    return all(name == f"{first} (missing)" for name in others)


def _typical_departures(posterior: Posterior) -> Array:
    """(2, p), in standard deviations: for an indicator its two values, and otherwise -2 and 2."""
    mean, scale = posterior.centre, posterior.scale
    indicator = are_indicators(mean, scale)
    return np.where(indicator, np.array([-mean, 1 - mean]) / scale, [[-2.0], [2.0]])
