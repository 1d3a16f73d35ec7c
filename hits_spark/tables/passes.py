"""Passes over a table, announced and timed."""

import logging
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from hits_spark.core.aggregates.totals import Totals
from hits_spark.tables.batch import Batch
from hits_spark.tables.schema import Table

log = logging.getLogger("hits_spark")


@dataclass(frozen=True, eq=False)
class Passes:
    """Runs passes over a table, announcing and timing each one."""

    table: Table
    seconds: list[tuple[str, float]] = field(default_factory=list)

    def run(
        self,
        purpose: str,
        inputs: Sequence[Mapping[str, Sequence[str]]],
        step: Callable[[Batch], Totals],
        together: str | None = None,
    ) -> Totals:
        wanted = {
            form: [name for part in inputs for name in part.get(form, ())]
            for form in ("numbers", "labels", "vectors")
        }
        selection = self.table.schema.select(**wanted)
        log.info("%s (pass %d)", purpose, len(self.seconds) + 1)
        start = time.perf_counter()
        totals = self.table.total(selection, step, together=together)
        self.seconds.append((purpose, time.perf_counter() - start))
        return totals
