"""What the first pass counts of the treatment, the outcome, the weights and the ids."""

from collections import Counter

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hits_spark.core.aggregates.totals import Totals
from hits_spark.core.arrays import Array
from hits_spark.features.roles import Assignment, Roles
from hits_spark.features.rules import Rules
from hits_spark.features.samples import Extent, IdSample
from hits_spark.tables.batch import Batch
from hits_spark.tables.labels import MISSING

_TOTAL = r"(?i)\b((sub-?)?totals?|sum|mean|average|median)\b"


def count_roles(roles: Roles, rules: Rules, batch: Batch, assignment: Assignment) -> Totals:
    """Runs on an executor."""
    usable, outcome = assignment.usable, assignment.outcome

    def by_arm(rows: Array) -> Counter[int]:
        return +Counter(dict(enumerate(np.bincount(assignment.arm[rows]).tolist())))

    event, spared = outcome == 1, outcome == 0
    totals: Totals = {}
    if assignment.observed is not None:
        event = (assignment.observed == 1) & (outcome <= roles.horizon)
        spared = ~event & ((outcome >= roles.horizon) | (assignment.observed == 2))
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
