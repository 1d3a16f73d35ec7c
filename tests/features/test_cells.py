import numpy as np
import pyarrow as pa
from hypothesis import given
from hypothesis import strategies as st

from hits_spark.tables.batch import Selection, batches
from hits_spark.tables.labels import label_of, numeric_label, parse_number, value_key


@given(st.lists(st.sampled_from([None, "a", "b", "c", "d"]), max_size=40), st.integers(1, 9))
def test_a_cluster_is_never_split_and_no_row_is_lost(labels, size):
    labels = sorted(labels, key=lambda label: label or "")
    table = pa.table({"label0": pa.array(labels, pa.string())})
    pieces = [table.slice(start, size) for start in range(0, len(labels), size)]
    found = batches(Selection((), ("site",), frozenset(), ()), pieces, together="site")
    parts = [cells.table.column(0).to_pylist() for cells in found]
    assert [label for part in parts for label in part] == labels
    assert all(sum(label in part for part in parts) == 1 for label in set(labels) - {None})


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_a_number_has_one_label_however_it_was_written(number):
    assert numeric_label(f"{number:.17E}") == label_of(number) == value_key(repr(number))
    assert parse_number(label_of(number)) == number


def test_text_that_other_parsers_take_for_a_number_is_unreadable():
    assert np.isinf([parse_number(text) for text in ("1d", "1_000", "0x10", "1,5", "inf")]).all()
