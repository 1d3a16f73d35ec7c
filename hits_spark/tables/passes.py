"""Passes over a table, announced and timed."""

import logging
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

from hits_spark.core.aggregates.totals import Totals
from hits_spark.tables.batch import Batch
from hits_spark.tables.checksum import Checksum, Witness
from hits_spark.tables.kept import Kept
from hits_spark.tables.schema import Table

log = logging.getLogger("hits_spark")

Inputs = Sequence[Mapping[str, Sequence[str]]]  # each, the arguments of `Schema.select`
Prepared = TypeVar("Prepared")
_CHECKSUM = "checksum of the pass"
_FORMS = ("numbers", "labels", "vectors")


class Passes:
    """Runs passes over a table, announcing and timing each one.

    Given `anchors`, a few columns that every pass then reads, it refuses a table that changes.
    """

    def __init__(self, table: Table, anchors: Mapping[str, Sequence[str]] | None = None) -> None:
        self.table = table
        self.seconds: list[tuple[str, float]] = []
        self.keeps = False
        self._anchors, self._witness = anchors, Witness()
        self._kept: dict[Any, Kept | None] = {}  # at most one, by what prepared it

    @contextmanager
    def keeping(self, worthwhile: bool = True) -> Iterator[None]:
        """Within this, `run_prepared` reads and prepares the table once, if the engine allows."""
        self.keeps = worthwhile
        try:
            yield
        finally:
            self.keeps = False
            self._release()

    def run(
        self,
        purpose: str,
        inputs: Inputs,
        step: Callable[[Batch], Totals],
        together: str | None = None,
    ) -> Totals:
        return self.run_prepared(purpose, inputs, None, step, together)

    def run_prepared(
        self,
        purpose: str,
        inputs: Inputs,
        prepare: Callable[[Batch], Prepared] | None,
        step: Callable[[Prepared], Totals],
        together: str | None = None,
    ) -> Totals:
        """A pass of `step` over what `prepare` makes of each batch."""
        parts = [*inputs, self._anchors or {}]
        wanted = {form: [name for part in parts for name in part.get(form, ())] for form in _FORMS}
        selection = self.table.schema.select(**wanted)
        anchors = self._anchors  # the step goes to executors, so it must not hold the table

        def read(batch: Batch) -> tuple[Any, Totals]:
            seen: Totals = {_CHECKSUM: Checksum.of(batch, anchors)} if anchors else {}
            return batch if prepare is None else prepare(batch), seen

        def add_up(prepared: tuple[Any, Totals]) -> Totals:
            return step(prepared[0]) | prepared[1]

        log.info("%s (pass %d)", purpose, len(self.seconds) + 1)
        start, key = time.perf_counter(), (prepare, selection, together)
        if self.keeps and prepare is not None and key not in self._kept:
            self._release()
            self._kept[key] = self.table.keep(selection, read, together)
        if kept := self._kept.get(key):
            totals = kept.total(add_up)
        else:
            totals = self.table.total(selection, lambda b: add_up(read(b)), together=together)
        self.seconds.append((purpose, time.perf_counter() - start))
        if anchors:
            self._witness.check(selection, totals.pop(_CHECKSUM, None))
        return totals

    def _release(self) -> None:
        for kept in filter(None, self._kept.values()):
            kept.release()
        self._kept = {}
