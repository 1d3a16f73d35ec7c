import tracemalloc

import numpy as np
import pandas as pd
import pytest

from hits_spark import HITSError, with_codes
from tests.support import fit

PLANTED = {"confounder", "predictor", "instrument"}


@pytest.fixture(scope="module")
def tables():
    """3,000 patients and 50,000 codes, of which three matter. The effect is 1."""
    rng, n = np.random.default_rng(0), 3000
    has = {code: rng.random(n) < 0.2 for code in sorted(PLANTED)}
    treated = rng.random(n) < 0.25 + 0.35 * has["confounder"] + 0.3 * has["instrument"]
    y = treated + 3 * has["confounder"] + has["predictor"] + rng.normal(size=n)
    patients = pd.DataFrame({"id": range(n), "arm": np.where(treated, "new", "usual"), "y": y})
    noise = np.append(np.arange(50_000), rng.integers(500, size=20_000)).astype(str)
    parts = [pd.DataFrame({"id": rng.integers(n, size=len(noise)), "code": noise})]
    parts += [
        pd.DataFrame({"id": np.flatnonzero(rows), "code": code}) for code, rows in has.items()
    ]
    return patients.assign(age=rng.normal(size=n)), pd.concat(parts)


def test_fifty_thousand_codes_are_screened_to_those_that_matter(slow_engine, tables):
    frame = with_codes(*map(slow_engine.frame, tables), id="id")
    model = fit(frame, screen=True, max_columns=30)
    assert len(model.encoding.names) == 30
    assert {"age", *(f"codes[{code}]" for code in PLANTED)} < set(model.encoding.names)
    assert "49,974 screened entries of codes" in model.summary.dropped
    average = model.average_effect().iloc[0]
    assert abs(average.estimate - 1) < 3 * average.se < abs(model.crude_effect - 1)
    local = with_codes(*tables, id="id")
    assert set(model.transform(local)["ite_status"]) == {"ok"}
    if slow_engine.spark:
        assert model.encoding.names == fit(local, screen=True, max_columns=30).encoding.names


def test_the_screen_needs_no_matrix_of_all_codes_and_is_offered(tables):
    frame = with_codes(*tables, id="id")
    with pytest.raises(HITSError, match=r"50,003 columns.*`screen`"):
        fit(frame)
    tracemalloc.start()
    fit(frame, screen=True, max_columns=30)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200e6  # a dense design would take 1.2 GB, and its Gram matrix 20 GB
