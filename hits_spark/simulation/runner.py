"""Run a study in tasks, and keep each task's records so that the study can be resumed."""

import logging
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from io import StringIO
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from hits_spark.errors import HITSError, require_choice, require_number
from hits_spark.options.docstrings import documented
from hits_spark.simulation.catalog import DESIGNS, choose
from hits_spark.simulation.methods import METHODS
from hits_spark.simulation.trial import KEYS, MEASURES, Record, summarise
from hits_spark.version import __version__

log = logging.getLogger("hits_spark")
_TASK_SIZE = 50
_TASKS_A_JOB = 32


@dataclass(frozen=True)
class Task:
    """Some replications of one design. All methods see the same cohorts."""

    design: str
    seed: int
    start: int
    stops: dict[str, int]  # by method

    def path(self, folder: Path, method: str) -> Path:
        fitted = folder / "parts" / f"{__version__}-seed{self.seed}"
        return fitted / self.design / f"{method}-{self.start}-{self.stops[method]}.csv"

    def run(self) -> str:
        """The records, as CSV."""
        records: list[Record] = []
        with threadpool_limits(1):
            for replication in range(self.start, max(self.stops.values())):
                rng = np.random.default_rng(
                    [self.seed, zlib.crc32(self.design.encode()), replication]
                )
                methods = [method for method, stop in self.stops.items() if replication < stop]
                records += DESIGNS[self.design].replicate(rng, methods)
        table = pd.DataFrame(records, columns=[*KEYS, *MEASURES]).assign(design=self.design)
        return table.to_csv(index=False)

    def keep(self, folder: Path, records: str) -> None:
        table = pd.read_csv(StringIO(records))
        for method in self.stops:
            path = self.path(folder, method)
            path.parent.mkdir(parents=True, exist_ok=True)
            table[table["method"] == method].to_csv(path.with_suffix(".tmp"), index=False)
            path.with_suffix(".tmp").replace(path)


@documented(
    designs="names of designs or suites",
    folder="where each task's records are kept",
    methods="default: all that apply to each design",
    replications="default: each design's own",
    seed="of the whole study",
    spark="a session to run the tasks on (default: in process)",
)
def simulate(
    designs: Sequence[str],
    folder: str | Path,
    *,
    methods: Sequence[str] | None = None,
    replications: int | None = None,
    seed: int = 0,
    spark: Any = None,
) -> pd.DataFrame:
    """Run `designs` (or suites), reusing what `folder` already holds, and summarise them."""
    folder, tasks = Path(folder), list(_tasks(designs, methods, replications, seed))
    if not tasks:
        raise HITSError("None of these methods applies to these designs.")
    pending = [
        replace(task, stops=stops)
        for task in tasks
        if (
            stops := {
                m: stop for m, stop in task.stops.items() if not task.path(folder, m).exists()
            }
        )
    ]
    results = map(Task.run, pending) if spark is None else _on_spark(spark, pending)
    for done, (task, records) in enumerate(zip(pending, results, strict=True), 1):
        task.keep(folder, records)
        log.info("%s: task %d of %d", task.design, done, len(pending))
    parts = [pd.read_csv(task.path(folder, method)) for task in tasks for method in task.stops]
    return summarise(pd.concat([part for part in parts if len(part)] or parts))


def _tasks(
    designs: Sequence[str], methods: Sequence[str] | None, replications: int | None, seed: int
) -> Iterator[Task]:
    require_number("seed", seed, 0, np.inf)
    if replications is not None:
        require_number("replications", replications, 1, np.inf)
    for method in methods or ():
        require_choice("methods", method, tuple(METHODS))
    for design in choose(designs):
        open_to_all = design.suite in ("paper", "records", "held-out")
        counts = {
            method: replications or design.replications.get(method, _TASK_SIZE)
            for method in methods or design.replications
            if open_to_all or method in design.replications
        }
        for start in range(0, max(counts.values(), default=0), _TASK_SIZE):
            stops = {m: min(n, start + _TASK_SIZE) for m, n in counts.items() if n > start}
            yield Task(design.name, seed, start, stops)


def _on_spark(spark: Any, tasks: list[Task]) -> Iterator[str]:
    def run(batches: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        for batch in batches:
            yield batch.assign(records=[tasks[index].run() for index in batch["id"]])

    # In several jobs, so that an interrupted study keeps most of its work.
    for start in range(0, len(tasks), _TASKS_A_JOB):
        stop = min(start + _TASKS_A_JOB, len(tasks))
        indices = spark.range(start, stop, numPartitions=stop - start)
        rows = indices.mapInPandas(run, "id long, records string").collect()
        yield from (row.records for row in sorted(rows))
