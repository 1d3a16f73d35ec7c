"""The first pass over a table: its rows and columns, and its moments if they need no encoding."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hits_spark.core.aggregates.cohort import Totals, arm_moments, section
from hits_spark.core.arrays import Array
from hits_spark.core.outcomes.family import Family
from hits_spark.features.conditions import tally
from hits_spark.features.encoding import Encoding, Numbers
from hits_spark.features.encoding_options import EncodingOptions
from hits_spark.features.profile import Candidates
from hits_spark.features.reader import RowReader
from hits_spark.features.roles import Assignment, Roles
from hits_spark.features.samples import Extent, IdSample
from hits_spark.features.vetting import count_units
from hits_spark.tables.batch import Batch
from hits_spark.tables.labels import MISSING


@dataclass(frozen=True, eq=False)
class FirstPass:
    """Runs on an executor."""

    roles: Roles
    rules: EncodingOptions
    family: Family
    candidates: Candidates
    try_moments: bool
    by_roles: bool = True  # or else profile every row, so as to find the columns' problems too

    def inputs(self) -> list[dict[str, list[str]]]:
        if not self.by_roles:
            return [self.candidates.inputs()]
        labels = [name for name in (self.roles.id, self.roles.observed) if name is not None]
        return [self.candidates.inputs(), self.roles.inputs(), {"labels": labels}]

    def __call__(self, batch: Batch) -> Totals:
        totals: Totals = {"rows": len(batch)} | self._units(batch)
        if not self.by_roles:
            return totals | {"profiled": len(batch)} | self.candidates.profile(batch, self.rules)
        assignment = self.roles.assign(batch, self.rules)
        totals |= count_roles(self.roles, self.rules, batch, assignment)
        totals |= tally(self.roles.conditions, batch, self.rules)
        totals["inadmissible"] = int(
            (assignment.usable & ~self.family.admits(assignment.outcome)).sum()
        )
        if not assignment.usable.any():
            return totals | {"skipped": assignment.left_out}
        usable = batch.where(assignment.usable)
        profile = self.candidates.profile(usable, self.rules)
        return totals | {"profiled": len(usable)} | profile | self._early_moments(batch, profile)

    def _units(self, batch: Batch) -> Totals:
        """Over all rows, since the outcome's unit decides which of them are usable."""
        wanted = {name for part in self.inputs() for name in part.get("numbers", ())}
        totals: Totals = {}
        for name in wanted.difference(batch.selection.numbers):
            labels = batch.labels(name)
            totals["units", name] = count_units(labels, ~self.rules.missing(name, labels))
        return totals

    def _early_moments(self, batch: Batch, profile: Totals) -> Totals:
        """Complete numeric tables are common and large, and this saves them a whole pass."""
        candidates, lengths = self.candidates, section(profile, "lengths")
        counted = [profile["counts", "numbers"], *section(profile, "vector").values()]
        only_numbers = not (candidates.texts or candidates.categories or candidates.codes)
        complete = not any(part.table["missing"].any() for part in counted)
        if (
            self.try_moments
            and only_numbers
            and complete
            and all(len(n) == 1 for n in lengths.values())
        ):
            sizes = {name: next(iter(sums)) for name, sums in lengths.items()}
            if 0 < len(candidates.numbers) + sum(sizes.values()) <= self.rules.max_columns:
                blocks = [_as_given("columns", "", candidates.numbers)]
                blocks += [_as_given("vector", name, range(size)) for name, size in sizes.items()]
                encoding = Encoding(self.rules, [block for block in blocks if block.keys])
                rows, counts = RowReader(self.roles, encoding).rows(batch)
                shape, sums = _shape(encoding), counts | arm_moments(rows)
                early: Totals = {(("early", shape), key): value for key, value in sums.items()}
                return early | {"batch_shapes": Counter([shape])}
        return {"batch_shapes": Counter([None])}


def early_moments(first_pass: Totals, encoding: Encoding) -> Totals | None:
    """The moments that the first pass summed, if every batch was encoded as the whole table is."""
    if set(first_pass["batch_shapes"]) != {_shape(encoding)}:
        return None
    totals = section(first_pass, ("early", _shape(encoding)))
    return totals | {"left_out": totals["left_out"] + first_pass.get("skipped", Counter())}


def _shape(encoding: Encoding) -> tuple[int, ...]:
    return tuple(len(block.names) for block in encoding.blocks)


def _as_given(layout: str, column: str, keys: Sequence[str | int]) -> Numbers:
    names, count = list(map(str, keys)), len(keys)
    return Numbers(layout, column, count, keys, names, np.zeros(count), np.zeros(0, int))


_TOTAL = r"(?i)\b((sub-?)?totals?|sum|mean|average|median)\b"


def count_roles(
    roles: Roles, rules: EncodingOptions, batch: Batch, assignment: Assignment
) -> Totals:
    """Runs on an executor."""
    usable, outcome = assignment.usable, assignment.outcome

    def by_arm(rows: Array) -> Counter[int]:
        return +Counter(dict(enumerate(np.bincount(assignment.arm[rows]).tolist())))

    event, spared = outcome == 1, outcome == 0
    totals: Totals = {}
    if assignment.observed is not None:
        event = (assignment.observed == 1) & (outcome <= roles.horizon)
        spared = ~event & ((outcome >= roles.horizon) | (assignment.observed == 2))
        totals["reached"] = by_arm(usable & (outcome >= roles.horizon))
        totals["events_ever"] = int((usable & (assignment.observed == 1)).sum())
    totals |= {
        "assigned": by_arm(usable),
        "unassigned": assignment.left_out,
        "eligible": by_arm(usable | assignment.lacks_outcome),
        "no_outcome": by_arm(assignment.lacks_outcome),
        "events": by_arm(usable & event),
        "spared": by_arm(usable & spared),
    }
    for arm in totals["assigned"]:
        members = usable & (assignment.arm == arm)
        totals["outcomes", arm] = Extent.of(outcome[members & (outcome != 0)])
        totals["weights", arm] = Extent.of(assignment.weight[members])
    for name in {*batch.selection.labels}.intersection([roles.treatment, roles.event_column]):
        labels = batch.labels(name)
        totals["role_labels", name] = labels.counts(among=~rules.missing(name, labels))
    return totals if roles.id is None else totals | _count_ids(roles.id, roles, batch, usable)


def _count_ids(name: str, roles: Roles, batch: Batch, usable: Array) -> Totals:
    """Ids are as many as rows, so nothing here is done for each in Python."""
    labels = batch.labels(name)
    distinct, which = pd.Index(labels.distinct, dtype=object), labels.codes[usable]
    blank = distinct.isin(MISSING)[which]
    totals: Totals = {"blank_ids": int(blank.sum())}
    if name not in batch.selection.numeric_labels:
        like_totals = pc.match_substring_regex(pa.array(distinct, pa.large_string()), _TOTAL)
        totals["total_ids"] = int(np.asarray(like_totals)[which].sum())
    if roles.cluster is None:
        hashes = pd.util.hash_array(distinct.to_numpy(), categorize=False)
        totals["ids"] = IdSample.of(hashes[which[~blank]])
    return totals
