"""Codes reach their patients however the ids are written, or the join says that they did not."""

import logging
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hits_spark import HITSError, HITSWarning, with_codes
from hits_spark.features.encoding_options import EncodingOptions
from hits_spark.features.readings import read_codes
from hits_spark.tables.local import LocalTable
from tests.support import assert_same_effects, fit, make_cohort

IDS = [7, 120, 100_000]
SPELLINGS = {
    "integers": IDS,
    "padded": ["007", "0120", " 100000"],
    "floats as text": ["7.0", "120.00", "1e+05"],
    "floats": [7.0, 120.0, 1e5],
    "decimals": [Decimal("7.00"), Decimal("120.00"), Decimal("100000.00")],
}


def gathered(engine, ids, owners, codes="abc"):
    patients = pd.DataFrame({"id": ids, "order": range(len(ids))})
    long = pd.DataFrame({"id": owners, "code": list(codes)[: len(owners)]})
    joined = with_codes(engine.frame(patients), engine.frame(long), id="id")
    return list(engine.pandas(joined).sort_values("order")["codes"])


@pytest.mark.parametrize(
    ("left", "right"),
    [("padded", "integers"), ("integers", "floats as text"), ("floats", "decimals")],
)
def test_a_whole_number_is_one_id(engine, left, right):
    assert gathered(engine, SPELLINGS[left], SPELLINGS[right]) == [{"a": 1}, {"b": 1}, {"c": 1}]


def test_ids_that_differ_only_in_padding_stay_two_patients(engine):
    maps = gathered(engine, ["7", "007", "NA"], ["007", "7", "NA"])
    assert maps == [{"b": 1}, {"a": 1}, None]


@pytest.mark.parametrize(
    ("ids", "owners", "cause"),
    [
        (["P1", "P2"], ["1", "2"], "0 of 2 rows of codes matched a patient, and 0 of 2 patients"),
        (["007"], ["007", "7"], "writes 1 id"),
        ([2**53 + 2], [2.0**53 + 2], "too large to keep every digit"),
    ],
)
def test_a_join_that_would_lose_or_misplace_codes_is_refused(engine, ids, owners, cause):
    with pytest.raises(HITSError, match=cause):
        gathered(engine, ids, owners)


def test_the_matches_are_counted_and_few_draw_a_warning(engine, caplog):
    counts = "2 of 5 rows of codes matched a patient, and 2 of 5 patients have a code"
    with caplog.at_level(logging.INFO, "hits_spark"), pytest.warns(HITSWarning, match=counts):
        gathered(engine, [1, 1, 2, 3, 4], [1, 1, 7, 8, 9], "aabcd")
    assert counts in caplog.messages


def test_a_decimal_code_has_one_label(engine):
    codes = [Decimal("2.00"), Decimal("250.10"), Decimal("0.05")]
    assert gathered(engine, IDS, IDS, codes) == [{"2": 1}, {"250.1": 1}, {"0.05": 1}]


def test_a_map_with_doubles_for_keys_is_read_alike_on_spark(spark):
    cohort = make_cohort(200)[["id", "arm", "y", "x0", "x1"]]
    maps = [{2.0: a, 1e7: b} for a, b in zip(cohort.pop("x0"), cohort.pop("x1"), strict=True)]
    rows = [(*row, codes) for row, codes in zip(cohort.itertuples(index=False), maps, strict=True)]
    model, local = fit(cohort.assign(codes=maps)), cohort.assign(codes=maps)
    scores = model.transform(spark.createDataFrame(rows, list(local.columns))).drop("codes")
    assert_same_effects(scores.toPandas(), model.transform(local))


ENTRIES = st.dictionaries(st.sampled_from(["a", "b", " b", "c"]), st.integers(0, 3), max_size=4)


@given(st.lists(st.none() | ENTRIES, min_size=2, max_size=8))
def test_dicts_and_arrow_maps_read_as_their_sums(cells):
    maps = pa.array([c and [*c.items()] for c in cells], pa.map_(pa.string(), pa.int64()))
    for column in (pd.Series(cells, dtype=object), pd.arrays.ArrowExtensionArray(maps)):
        table = LocalTable(pd.DataFrame({"codes": column}).iloc[1:])
        (batch,) = table.batches(table.schema.select(vectors=["codes"]))
        read = read_codes(batch, "codes", EncodingOptions())
        expected = [
            [sum(n for code, n in (cell or {}).items() if code.strip() == key) for key in read.keys]
            for cell in cells[1:]
        ]
        assert np.array_equal(read.values.toarray(), expected)
        assert read.values.sum() == sum(sum(cell.values()) for cell in cells[1:] if cell)
        assert list(read.broken) == [cell is None for cell in cells[1:]]
