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
from hits_spark.core.estimators.population import Population
from hits_spark.core.family import Family
from hits_spark.core.inference.averages import average_effect
from hits_spark.core.regression.predictor import LinearPredictor
from hits_spark.core.status import Status, status_names
from hits_spark.engines import as_table
from hits_spark.errors import HITSError, HITSWarning
from hits_spark.features.encoding import Encoding
from hits_spark.features.roles import Roles
from hits_spark.postestimation.contrasts import interval_table
from hits_spark.tables.batch import Batch
from hits_spark.tables.labels import LabelCounts, is_missing, level_key, parse_number, quoted
from hits_spark.tables.passes import Passes
from hits_spark.tables.schema import Kind, Schema

MOST_GROUPS = 1000

Grouping = tuple[str, ...]  # columns, each combination of whose values is a group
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
        return interval_table(effect, alpha).assign(
            patients=[population.count for population in self.populations],
            target=target,
            status=status_names(np.maximum(status, self.unseen * Status.UNSUPPORTED)),
        )


def sum_groups(
    patients: Any,
    fitted: Fit,
    roles: Roles,
    encoding: Encoding,
    groupings: Sequence[Grouping],
    who: Who,
    target: str,
) -> list[Groups | None]:
    """One pass, for all the groupings. One that makes more than MOST_GROUPS gives None."""
    table = as_table(patients)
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
        [encoding.inputs, inputs, *({"labels": grouping} for grouping in groupings)],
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


def too_many_groups(columns: Sequence[str]) -> HITSError:
    return HITSError(f"{quoted(columns)} makes more than {MOST_GROUPS:,} groups. Use coarser ones.")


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
        for name in {name for grouping in self.groupings for name in grouping}:
            totals["spellings", name] = batch.labels(name).counts(among=kept)

        for grouping in self.groupings:
            keys, number = _numbered(batch, grouping, kept)
            if len(keys) > MOST_GROUPS:
                totals["too_many", grouping] = 1
                continue
            members = {key: number == index for index, key in enumerate(keys)}
            sums = Population.by_group(
                members,
                encoded.design,
                np.where(kept, weight, 0),
                cluster,
                self.predictors,
                self.family,
            )
            for key, population in sums.items():
                totals[("population", grouping), key] = population
                totals[("unseen", grouping), key] = int(encoded.unseen[members[key]].sum())
        return totals

    def _wanted(self, batch: Batch) -> Array:
        if self.who == "fitted":
            return self.roles.assign(batch, self.encoding.rules).usable
        if self.who == "all":
            return np.ones(len(batch), bool)
        return self.roles.arms_of(batch) == self.who


def _numbered(batch: Batch, grouping: Grouping, kept: Array) -> tuple[list[tuple[str, ...]], Array]:
    """The groups' keys, and each row's position among them; -1 if it is not kept."""
    columns = [batch.labels(name).map(_group_key, object)[kept] for name in grouping]
    rows = zip(*columns, strict=True) if columns else [()] * int(kept.sum())
    positions: dict[tuple[str, ...], int] = {}
    number = np.full(len(batch), -1)
    number[kept] = [positions.setdefault(row, len(positions)) for row in rows]
    return list(positions), number


def _sorted_groups(totals: Totals, grouping: Grouping, schema: Schema) -> Groups | None:
    populations = section(totals, ("population", grouping))
    if ("too_many", grouping) in totals or len(populations) > MOST_GROUPS:
        return None
    keys = list(populations)
    columns = {
        name: _typed([key[i] for key in keys], totals["spellings", name], schema.kind(name))
        for i, name in enumerate(grouping)
    }
    labels = pd.DataFrame(columns, index=range(len(keys))).sort_values(list(columns))
    keys = [keys[position] for position in labels.index]
    return Groups(
        labels.reset_index(drop=True),
        [populations[key] for key in keys],
        np.array([totals[("unseen", grouping), key] > 0 for key in keys]),
    )


def _group_key(label: str) -> str:
    return "" if is_missing(label) else level_key(label)


def _typed(keys: list[str], spellings: LabelCounts, kind: Kind) -> list[Any]:
    """Group keys as the table has them: numbers, truth values, or the commonest spelling."""
    counts = spellings.counts or {}
    spelling = {_group_key(label): label for label in sorted(counts, key=lambda s: (counts[s], s))}

    def value(key: str) -> Any:
        if kind is Kind.BOOLEAN:
            return key == "1"
        if kind is Kind.NUMBER:
            return int(key) if key.lstrip("-").isdigit() else parse_number(key)
        return spelling[key]

    return [value(key) if key else None for key in keys]
