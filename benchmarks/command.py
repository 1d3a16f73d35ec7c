"""`hits run` on simulated records, report included, on two local cores of Spark, in wall time.

python -m benchmarks.command [growth] [screen]
"""

import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import yaml

from benchmarks.common import RECORD_ROLES, keep, peak_memory, write_records

Row = dict[str, Any]
# The lines of the command's log at which a stage starts.
_STAGES = {"Reading the table": "fit", "Scoring": "scoring", "Writing the report": "report"}


def run(rows: int, codes: int = 2000, **options: Any) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        places = {"data": write_records(Path(folder, "records"), rows, codes), "output": "out"}
        study = RECORD_ROLES | places | {"master": "local[2]"} | options
        Path(folder, "study.yaml").write_text(yaml.safe_dump(study))
        command = [sys.executable, "-m", "hits_spark", "run", "study.yaml"]
        start, starts = time.perf_counter(), {}
        job = subprocess.Popen(command, cwd=folder, stderr=subprocess.PIPE, text=True)
        with job, peak_memory(job.pid) as peaks:
            for line in job.stderr or ():
                print(f"{time.perf_counter() - start:6.1f} {line}", end="")
                if stage := re.search("|".join(_STAGES), line):
                    starts.setdefault(_STAGES[stage[0]], time.perf_counter())
        end = time.perf_counter()
        if job.returncode or not Path(folder, "out", "report.html").exists():
            raise RuntimeError("The command failed.")
    ends = [*list(starts.values())[1:], end]
    stages = {f"{name}, s": until - starts[name] for name, until in zip(starts, ends, strict=True)}
    return {"patients": rows, "codes": codes, "whole run, s": end - start} | stages | peaks


def growth() -> dict[str, list[Row]]:
    small, large = run(200_000), run(2_000_000)

    def minutes(stage: str, cores: int) -> float:
        """The smaller run's time is taken as fixed, and each further patient as shared out."""
        each = max(large[stage] - small[stage], 0) / (large["patients"] - small["patients"])
        return round((small[stage] + each * 1e8 * 2 / cores) / 60, 1)

    sizing = [
        {"cores": cores}
        | {f"{stage}, minutes": minutes(f"{stage}, s", cores) for stage in _STAGES.values()}
        for cores in (16, 64, 256)
    ]
    return {"growth": [small, large], "sizing": sizing}


def screen() -> dict[str, list[Row]]:
    return {"screen": [run(200_000, 50_000, screen=True, max_columns=2000)]}


PARTS = {"growth": growth, "screen": screen}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        keep(f"command_{part}", PARTS[part]())
