"""The first pass over a table: its rows and columns, and its moments if they need no encoding."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hits_spark.core.aggregates.cohort import arm_moments
from hits_spark.core.aggregates.totals import Totals, section
from hits_spark.core.arrays import Array
from hits_spark.features.encoding import Encoding, Numbers
from hits_spark.features.profile import Candidates
from hits_spark.features.reader import RowReader
from hits_spark.features.roles import Roles
from hits_spark.features.rules import Rules
from hits_spark.tables.batch import Batch
from hits_spark.tables.labels import is_missing

_SAMPLED_IDS = 65_536


@dataclass(frozen=True, eq=False)
class FirstPass:
    """Runs on an executor."""

    roles: Roles
    rules: Rules
    candidates: Candidates
    try_moments: bool

    def inputs(self) -> list[dict[str, list[str]]]:
        ids = [] if self.roles.id is None else [self.roles.id]
        return [self.candidates.inputs(), self.roles.inputs(), {"labels": ids}]

    def __call__(self, batch: Batch) -> Totals:
        roles, assignment = self.roles, self.roles.assign(batch, self.rules)
        outcome = assignment.outcome[assignment.usable]
        totals: Totals = {
            "rows": len(batch),
            "assigned": Counter(assignment.arm[assignment.usable].tolist()),
            "unassigned": assignment.left_out,
            "not_binary": int((~np.isin(outcome, (0, 1))).sum()),
        }
        for name in {*batch.selection.labels}.intersection([roles.treatment, roles.event_column]):
            labels = batch.labels(name)
            totals["role_labels", name] = labels.counts(among=~self.rules.missing(name, labels))
        if not assignment.usable.any():
            return totals
        usable = batch.where(assignment.usable)
        if roles.id is not None and roles.cluster is None:
            ids = usable.labels(roles.id)
            hashes = pd.util.hash_array(np.array(ids.distinct, object))[ids.codes]
            totals["ids"] = IdSample.of(hashes[~ids.map(is_missing, bool)])
        profile = self.candidates.profile(usable, self.rules)
        return totals | profile | self._early_moments(batch, profile)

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
                rows, counts = RowReader(self.roles, encoding)(batch)
                shape, sums = _shape(encoding), counts | arm_moments(rows)
                early: Totals = {(("early", shape), key): value for key, value in sums.items()}
                return early | {"batch_shapes": Counter([shape])}
        return {"batch_shapes": Counter([None])}


def early_moments(first_pass: Totals, encoding: Encoding) -> Totals | None:
    """The moments that the survey summed, if every batch was encoded as the whole table is."""
    if set(first_pass["batch_shapes"]) != {_shape(encoding)}:
        return None
    return section(first_pass, ("early", _shape(encoding)))


def _shape(encoding: Encoding) -> tuple[int, ...]:
    return tuple(len(block.names) for block in encoding.blocks)


def _as_given(layout: str, column: str, keys: Sequence[str | int]) -> Numbers:
    names, count = list(map(str, keys)), len(keys)
    return Numbers(layout, column, count, keys, names, np.zeros(count), np.zeros(0, int))


@dataclass(frozen=True, eq=False)
class IdSample:
    """How often each of the ids with the smallest hashes occurs: a fair sample of fixed size."""

    hashes: Array
    counts: Array

    @classmethod
    def of(cls, hashes: Array, counts: Array | None = None) -> "IdSample":
        distinct, which = np.unique(hashes, return_inverse=True)
        return cls(distinct[:_SAMPLED_IDS], np.bincount(which, counts)[:_SAMPLED_IDS])

    def __add__(self, other: "IdSample") -> "IdSample":
        hashes = np.append(self.hashes, other.hashes)
        return IdSample.of(hashes, np.append(self.counts, other.counts))

    @property
    def repeated_share(self) -> float:
        return float(np.mean(self.counts > 1)) if self.counts.size else 0.0
