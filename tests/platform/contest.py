"""Writers that start together. HITS_TRIES sets how often they do."""

import os
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

from hits_spark import HITSError

TRIES = int(os.getenv("HITS_TRIES", "2"))


def assert_one_whole_output(sessions, target):
    """Each writer succeeds or is refused, and `target` has all the rows of one that succeeded."""
    from hits_spark.spark.sinks import write_spark
    from hits_spark.spark.sources import read_spark

    def write(job, spark):
        rows = spark.range(4000, numPartitions=4).selectExpr("id", f"{job} AS job")
        start.wait()
        try:
            write_spark(rows, target, overwrite=True)
        except HITSError as refusal:
            assert "Another job" in str(refusal)
            return None
        return job

    start = Barrier(len(sessions))
    for attempt in range(TRIES):
        with ThreadPoolExecutor() as pool:
            succeeded = list(pool.map(write, [2 * attempt, 2 * attempt + 1], sessions))
        if target.startswith("table:"):
            sessions[0].catalog.refreshTable(target.removeprefix("table:"))
        written = read_spark(sessions[0], target)
        ((job, rows),) = written.groupBy("job").count().collect()
        assert job in succeeded
        assert rows == 4000
