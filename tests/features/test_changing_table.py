"""A table that changes between the passes of a fit is refused, and one that does not is not."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hits_spark import HITSError
from hits_spark.tables import local
from hits_spark.tables.local import LocalTable
from hits_spark.tables.passes import ChangeDetector, Checksum
from tests.support import assert_same_effects, fit, make_cohort
from tests.watching import before_second_pass


def cohort():
    frame = make_cohort(300)
    return frame.assign(codes=[{"a" if x > 0 else "b": 1.0} for x in frame["x3"]])


def swap_two_arms(frame):
    one, other = (frame.index[frame["arm"] == arm][0] for arm in ("new", "usual"))
    frame.loc[[one, other], "arm"] = ["usual", "new"]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda frame: frame.drop(index=[0, 1], inplace=True), "it had 300 rows, and then 298"),
        (lambda frame: frame.update(frame[["x1"]][:1] + 0.001), "values of 'x1' are not those"),
        (lambda frame: frame["codes"][0].update(c=1), "values of 'codes' are not those"),
        (swap_two_arms, "have moved between patients"),
    ],
)
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_change_is_refused_with_its_cause(change, cause, family):
    frame = cohort().assign(y=lambda frame: (frame["y"] > 0.5) * 1)
    with before_second_pass(lambda: change(frame)), pytest.raises(HITSError, match=cause):
        fit(frame, family=family)


def test_a_change_while_the_doubly_robust_models_are_fitted_is_refused(monkeypatch):
    monkeypatch.setattr(local, "MOST_BYTES_IN_MEMORY", 0)
    frame = cohort()
    model = fit(frame)
    with (
        before_second_pass(lambda: swap_two_arms(frame)),
        pytest.raises(HITSError, match="have moved between patients"),
    ):
        model.average_effect(frame, estimator="doubly_robust")


def test_a_spark_query_whose_source_is_reloaded_is_refused(spark, tmp_path):
    from pyspark.sql.functions import pandas_udf

    reloading = tmp_path / "reloading"

    @pandas_udf("boolean")
    def loaded(ids: pd.Series) -> pd.Series:
        return ids < (400 if reloading.exists() else 600)

    frame = spark.createDataFrame(make_cohort()).where(loaded("id"))
    with (
        before_second_pass(reloading.touch),
        pytest.raises(HITSError, match="600 rows, and then 4"),
    ):
        fit(frame)


@given(st.integers(0, 1000), st.integers(1, 30))
def test_the_same_rows_in_any_order_and_batches_are_no_change(seed, size):
    rng = np.random.default_rng(seed)
    frame = cohort()[:30].assign(
        x0=rng.choice([np.nan, np.inf, 1e300, 1e9, -1e-9, 0], 30),
        vector=[None if n == 3 else rng.random(n) for n in rng.integers(4, size=30)],
    )
    anchors, detector = {"numbers": ["y", "x0"], "labels": ["arm"]}, ChangeDetector()
    for rows, step in ((frame, 30), (frame.sample(frac=1, random_state=seed), size)):
        table = LocalTable(rows)
        selection = table.schema.select(**anchors, vectors=["codes", "vector"])
        (whole,) = table.batches(selection)
        parts = (whole.where(np.arange(30) // step == at) for at in range(-(-30 // step)))
        sums = [Checksum.of(part, anchors) for part in parts]
        detector.check(selection, sum(sums[1:], sums[0]))
    with pytest.raises(HITSError, match="changed during the fit"):
        detector.check(selection, Checksum(30, sum(sums[1:], sums[0]).sums * 1.001))


@pytest.mark.parametrize(("room", "readings"), [(2**30, 2), (1000, None)])
def test_rows_are_encoded_once_if_they_fit_in_memory(monkeypatch, room, readings):
    frame, calls, batches = cohort().assign(y=lambda f: (f["y"] > 0.5) * 1), [], LocalTable.batches
    expected = fit(frame, family="binomial").transform(frame)
    monkeypatch.setattr(local, "MOST_BYTES_IN_MEMORY", room)
    monkeypatch.setattr(LocalTable, "batches", lambda *given: calls.append(1) or batches(*given))
    model = fit(frame, family="binomial")
    assert len(calls) == (readings or len(model.summary.passes)) and len(model.summary.passes) > 4
    assert_same_effects(model.transform(frame), expected, within=1e-9)
