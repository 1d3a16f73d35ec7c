"""Sum a frame's patients into groups, for their average effects."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from hits_spark.core.aggregates.totals import Totals, section
from hits_spark.core.arrays import Array
from hits_spark.core.estimators.fit import Fit
from hits_spark.core.estimators.intervals import equality_p_value
from hits_spark.core.estimators.population import Population
from hits_spark.core.family import Family
from hits_spark.core.inference.averages import average_effect, group_covariance
from hits_spark.core.regression.predictor import LinearPredictor
from hits_spark.core.status import Status, status_names
from hits_spark.engines import as_table
from hits_spark.errors import HITSError, HITSWarning
from hits_spark.features.encoding import Encoding
from hits_spark.features.roles import Roles
from hits_spark.postestimation.contrasts import interval_table
from hits_spark.postestimation.grouping import Grouping
from hits_spark.postestimation.grouping import too_many_groups as too_many_groups
from hits_spark.tables.batch import Batch
from hits_spark.tables.passes import Passes
from hits_spark.tables.schema import Schema

# The key, in a table's `attrs`, of the test that the effect is the same in all its groups.
DIFFERENCE = "difference_p_value"

Who = Literal["all", "fitted"] | int  # every row, those that a fit would use, or one arm's


@dataclass(frozen=True, eq=False)
class Groups:
    labels: pd.DataFrame  # one row a group, one column for each of the grouping's
    populations: list[Population]
    unseen: Array  # groups that hold a patient with something the fit never met

    def averages(
        self, fitted: Fit, pair: tuple[int, int], target: str, alpha: float
    ) -> pd.DataFrame:
        """A row for each group, without its labels."""
        effect, status = average_effect(fitted, pair, self.populations, target)
        table = interval_table(effect, alpha).assign(
            patients=[population.count for population in self.populations],
            target=target,
            status=status_names(np.maximum(status, self.unseen * Status.UNSUPPORTED)),
        )
        if len(table) > 1:
            covariance = group_covariance(fitted, pair, effect)
            table.attrs[DIFFERENCE] = equality_p_value(effect.value, covariance)
        return table


def sum_groups(
    patients: Any,
    fitted: Fit,
    roles: Roles,
    encoding: Encoding,
    by: Sequence[Sequence[str]],
    who: Who,
    target: str,
    quantiles: int | None = None,
) -> list[Groups | None]:
    """One pass, for the groups of each set of columns in `by`. None stands for too many."""
    table = as_table(patients)
    groupings = [Grouping.of(table, columns, encoding, quantiles) for columns in by]
    if who == "fitted":
        inputs = roles.inputs()
    else:
        # Weights and clusters describe a sample, and apply if this frame has them too.
        weight, cluster = (
            name if name is not None and name in table.schema else None
            for name in (roles.weight, roles.cluster)
        )
        roles = replace(roles, weight=weight, cluster=cluster)
        labels = [cluster, None if who == "all" else roles.treatment]
        inputs = {
            "numbers": [] if weight is None else [weight],
            "labels": [name for name in labels if name is not None],
        }
    predictors = [arm.predictor for arm in fitted.arms]
    totals = Passes(table).run(
        "Averaging",
        [encoding.inputs, inputs, *(grouping.inputs for grouping in groupings)],
        _GroupSums(roles, encoding, predictors, fitted.family, groupings, who),
        # Only the spread of a population needs its clusters whole, which takes a shuffle.
        together=roles.cluster if target == "population" else None,
    )
    if not totals.get("kept"):
        raise HITSError("There is no patient to average over: the frame has no such valid row.")
    if totals["invalid"] and who != "fitted":
        message = f"{totals['invalid']:,} invalid rows are left out of the average."
        warnings.warn(message, HITSWarning, stacklevel=3)
    return [_sorted_groups(totals, grouping, table.schema) for grouping in groupings]


@dataclass(frozen=True, eq=False)
class _GroupSums:
    """Runs on an executor."""

    roles: Roles
    encoding: Encoding
    predictors: Sequence[LinearPredictor]
    family: Family
    groupings: Sequence[Grouping]
    who: Who

    def __call__(self, batch: Batch) -> Totals:
        encoded, wanted = self.encoding.encode(batch), self._wanted(batch)
        weight, cluster, faults = self.roles.sampling(batch, self.encoding.rules)
        kept = wanted & ~np.logical_or.reduce([encoded.invalid, *faults.values()])
        totals: Totals = {"kept": int(kept.sum()), "invalid": int((wanted & ~kept).sum())}
        for grouping in self.groupings:
            members, labels = grouping.members(batch, kept)
            totals |= labels
            sums = Population.by_group(
                members,
                encoded.design,
                np.where(kept, weight, 0),
                cluster,
                self.predictors,
                self.family,
            )
            for key, population in sums.items():
                totals[("population", grouping.columns), key] = population
                totals[("unseen", grouping.columns), key] = int(encoded.unseen[members[key]].sum())
        return totals

    def _wanted(self, batch: Batch) -> Array:
        if self.who == "fitted":
            return self.roles.assign(batch, self.encoding.rules).usable
        if self.who == "all":
            return np.ones(len(batch), bool)
        return self.roles.arms_of(batch) == self.who


def _sorted_groups(totals: Totals, grouping: Grouping, schema: Schema) -> Groups | None:
    populations = section(totals, ("population", grouping.columns))
    if (ordered := grouping.sorted(list(populations), totals, schema)) is None:
        return None
    keys, labels = ordered
    unseen = np.array([totals[("unseen", grouping.columns), key] > 0 for key in keys])
    return Groups(labels, [populations[key] for key in keys], unseen)
