"""What the benchmarks share: data, clocks and the results folder."""

import json
import os
import platform
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
from scipy import sparse
from scipy.special import expit

RESULTS = Path(__file__).parent / "results"
ROLES = {"treatment": "arm", "outcome": "y"}
_ROWS_A_FILE = 200_000
RECORD_ROLES = ROLES | {"id": "id", "family": "binomial", "higher_is_better": False}


def cohort(rows: int, columns: int, seed: int = 0) -> pd.DataFrame:
    """Correlated Gaussian columns, of which six matter."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((rows, columns + 1))
    x, arm = x[:, 1:] + 0.5 * x[:, :-1], np.arange(rows) % 2
    y = 0.5 * x[:, :5].sum(axis=1) + arm * 0.5 * x[:, 5] + rng.standard_normal(rows)
    return pd.concat([pd.DataFrame({"arm": arm, "y": y}), pd.DataFrame(x).add_prefix("x")], axis=1)


def code_counts(rows: int, codes: int, rng: np.random.Generator) -> sparse.csr_matrix:
    """About 36 different codes a patient. The k-th commonest has a share near 1 / (k + 20)."""
    shares = 1 / (np.arange(codes) + 20)
    entries = rng.poisson(rng.gamma(4, 39 / 4, rows))
    drawn = rng.choice(codes, entries.sum(), p=shares / shares.sum())
    patient = np.repeat(np.arange(rows), entries)
    return sparse.csr_matrix((np.ones(len(drawn)), (patient, drawn)), (rows, codes))


def records(rows: int, codes: int = 2000, seed: int = 0, *, truth: bool = False) -> pa.Table:
    """Health records: a map of codes, four other columns, confounded arms and 9% events.

    Twenty codes move the risk, five of them also the treatment, and three its effect. Tables with
    different seeds are parts of one cohort. With `truth`, each patient's true `effect` is added.
    """
    rng = np.random.default_rng(seed)
    counts = code_counts(rows, codes, rng)
    leading = counts[:, :100:5].toarray().clip(max=3)
    age, bmi = rng.normal(60, 15, rows), rng.normal(27, 5, rows)
    female, smoker = rng.random(rows) < 0.5, rng.random(rows) < 0.2
    arm = rng.random(rows) < expit(0.01 * (age - 60) + 0.3 * leading[:, :5].sum(axis=1) - 0.45)
    risk = 0.02 * (age - 60) + 0.3 * smoker + leading @ np.resize([0.4, 0.3, -0.3], 20) - 3
    shift = 0.3 * leading[:, 5:8].sum(axis=1) - 0.3
    event = rng.random(rows) < expit(risk + arm * shift)
    names = pa.array([f"C{code:05d}" for code in range(codes)])
    return pa.table(
        {
            "id": seed * rows + np.arange(rows),
            "arm": arm.astype(int),
            "y": event.astype(int),
            "age": age,
            "bmi": bmi,
            "female": female.astype(int),
            "smoker": smoker.astype(int),
            "codes": pa.MapArray.from_arrays(
                counts.indptr, names.take(counts.indices), counts.data
            ),
        }
        | ({"effect": expit(risk + shift) - expit(risk)} if truth else {})
    )


def write_records(folder: Path, rows: int, codes: int = 2000) -> str:
    """As Parquet, in files of 200,000 patients and one row group."""
    folder.mkdir()
    for part, start in enumerate(range(0, rows, _ROWS_A_FILE)):
        table = records(min(_ROWS_A_FILE, rows - start), codes, part)
        pq.write_table(table, folder / f"{part}.parquet")
    return str(folder)


def as_pandas(table: pa.Table) -> pd.DataFrame:
    """With maps left in Arrow's memory."""
    return table.to_pandas(types_mapper=lambda t: pd.ArrowDtype(t) if pa.types.is_map(t) else None)


def seconds(
    work: Callable[[], Any], repeats: int = 1, clock: Callable[[], float] = time.perf_counter
) -> float:
    """The median time that `work` takes."""
    times = []
    for _ in range(repeats):
        start = clock()
        work()
        times.append(clock() - start)
    return float(np.median(times))


def cpu(work: Callable[[], Any], repeats: int = 1) -> float:
    """As `seconds`, in this process's CPU time."""
    return seconds(work, repeats, time.process_time)


@contextmanager
def peak_memory(pid: int) -> Iterator[dict[str, int]]:
    """The largest resident size, in MB, of a Python driver, its JVM and any one of its workers."""
    peaks = dict.fromkeys(("driver, MB", "worker, MB", "JVM, MB"), 0)
    done, driver = threading.Event(), psutil.Process(pid)

    def watch() -> None:
        while not done.wait(0.2):
            with suppress(psutil.NoSuchProcess):
                for process in [driver, *driver.children(recursive=True)]:
                    role = "worker" if "python" in process.name() else "JVM"
                    key = "driver, MB" if process == driver else f"{role}, MB"
                    peaks[key] = max(peaks[key], process.memory_info().rss // 10**6)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peaks
    finally:
        done.set()
        watcher.join()


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(": ")[1] for line in lines if line.startswith("model name")]
    memory = psutil.virtual_memory().total / 2**30
    return (
        f"{os.cpu_count()} cores of {names[0] if names else platform.processor()}, {memory:.0f} GiB"
    )


def keep(name: str, tables: dict[str, list[dict[str, Any]]]) -> None:
    RESULTS.mkdir(exist_ok=True)
    content = json.dumps({"hardware": hardware(), **tables}, indent=1)
    (RESULTS / f"{name}.json").write_text(content + "\n")
    print(content)
