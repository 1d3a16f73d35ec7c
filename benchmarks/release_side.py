"""One side of `against_release`. It runs under either version, so it imports no other benchmark.

python release_side.py FOLDER NAME
"""

import json
import sys
import time
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse
from threadpoolctl import threadpool_limits

from hits_spark import HITS, HITSModel, with_matrix
from hits_spark.core.projection import project

WARM_UP = 1500  # patients, so that neither side is timed while it compiles


def compile_solvers() -> None:
    """Both solvers, in both precisions: some are first needed for a rare patient."""
    rows = np.random.default_rng(0).standard_normal((3000, 250))
    for lam, tol in product((0.002, 0.2), (1e-3, 1e-6)):
        project(rows.T @ rows / len(rows), rows[:300], lam, tol=tol)


def main(folder: Path, name: str) -> None:
    """Fit, then score with the model that the release saved, which goes first."""
    study = json.loads((folder / "study.json").read_text())
    frame, scored = pd.read_parquet(folder / "cohort.parquet"), study.pop("scored")
    if (folder / "codes.npz").exists():
        frame = with_matrix(frame, sparse.load_npz(folder / "codes.npz"))
    fitted = HITS(**study).fit(frame)
    if name == "release":
        fitted.save(folder / "model")
    fitted.transform(frame[:WARM_UP])
    compile_solvers()
    model, start = HITSModel.load(folder / "model"), time.process_time()
    scores = model.transform(frame[:scored])
    scoring = time.process_time() - start
    refitted = scores if name == "release" else fitted.transform(frame[:scored])
    results = {"saved": scores.filter(like="ite"), "new": refitted.filter(like="ite")}
    pd.concat(results, axis=1).to_pickle(folder / f"{name}.pickle")
    print(scoring)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        main(Path(sys.argv[1]), sys.argv[2])
