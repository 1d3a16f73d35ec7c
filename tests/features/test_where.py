"""`where` keeps the rows that pandas would, or refuses."""

import contextlib
import operator

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hits_spark import HITS, HITSError
from hits_spark.api.fitting import scan_table
from hits_spark.engines import as_table
from hits_spark.features.problems import Problems
from tests.support import ROLES, fit, make_cohort

SITES = ["North Clinic", "Black or White", "a, b", "<30", None]
TABLE = make_cohort(240, 3).assign(
    site=np.resize(np.array(SITES, object), 240),
    dx=np.resize(["250.1", "250.10", "038.9", "38.9", "250", "250.0", "V27"], 240),
    dose=np.resize(np.float32([0.1, 0.2, 0.3, np.nan]), 240),
    **{"days in hospital": np.arange(240) % 9},
)
RELATIONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
RELATIONS |= {"==": operator.eq, "=": operator.eq, "!=": operator.ne, "<>": operator.ne}


def kept(condition):
    """The number of rows that meet it."""
    problems, study = Problems(), HITS(**ROLES, features="x0", where=[condition])
    with problems.refusing():
        survey = scan_table(study, as_table(TABLE), {}, problems, try_moments=False)
    return survey.first_pass["assigned"].total()


@pytest.mark.parametrize(
    ("condition", "rows"),
    [
        ("days in hospital > 3", TABLE["days in hospital"] > 3),
        ("days in hospital not in (1, 2)", ~TABLE["days in hospital"].isin([1, 2])),
        ("dx != 250.10", TABLE["dx"] != "250.10"),
        ("dx!=038.9", TABLE["dx"] != "038.9"),
        ("dx != '250'", TABLE["dx"] != "250"),
        ("site == \u201cNorth Clinic\u201d", TABLE["site"] == "North Clinic"),
        ("site == black or white", TABLE["site"] == "Black or White"),
        ("site IN ['a, b', <30]", TABLE["site"].isin(["a, b", "<30"])),
        ("site != NA", TABLE["site"].notna()),
    ],
)
def test_conditions_that_are_understood(slow_engine, condition, rows):
    model = slow_engine.fit(TABLE, features="x0", where=condition)
    assert sum(model.summary.patients.values()) == rows.sum()


@pytest.mark.parametrize(
    "condition",
    [
        "site != Nort Clinic",
        "site in North Clinic, Black or Whtie",
        "site != North Clinic or <30",
        "site != North Clinic, <30",
        "site != North Clinic and days in hospital in 5, 6",
        "site not in North Clinic and x0 > 1",
        "dx != 250",
        "dose != 0.1 or 0.2",
        "dose => 0.1",
        "0 < x0 < 1",
        "x0 > 99",
        "x0 > (1)",
        "site is not null",
    ],
)
def test_conditions_that_are_refused(condition):
    with pytest.raises(HITSError, match="condition"):
        fit(TABLE, features="x0", where=condition)


def test_a_listed_label_that_no_row_has_warns():
    model = fit(TABLE, features="x0", where="site in North Clinic, Harbour")
    assert any("names 'Harbour', which no row" in warning for warning in model.summary.warnings)


@settings(max_examples=100)
@given(
    st.sampled_from(["dose", "days in hospital"]),
    st.sampled_from(list(RELATIONS)),
    st.sampled_from([0.1, 0.2, 0.3, 2, 3.5, -1]),
    st.sampled_from(["{} {} {}", "{}{}{}", "`{}` {}{}"]),
)
def test_comparisons_agree_with_pandas_or_no_row_meets_them(column, relation, value, form):
    expected = (RELATIONS[relation](TABLE[column], value) & TABLE[column].notna()).sum()
    if expected:
        assert kept(form.format(column, relation, value)) == expected
    else:
        with pytest.raises(HITSError, match="holds for no row"):
            kept(form.format(column, relation, value))


PIECES = [
    *TABLE.columns,
    *RELATIONS,
    *SITES[:-1],
    *"'\"`,()[] \n\u201c",
    " in ",
    " not in ",
    " or ",
]


@settings(max_examples=200)
@given(
    st.sampled_from(["", "site ", "dose "]),
    st.lists(
        st.sampled_from([*PIECES, "1e999", "9" * 500, "0.1"]) | st.text(max_size=2), max_size=6
    ),
)
def test_any_text_is_understood_or_refused(start, pieces):
    with contextlib.suppress(HITSError):
        assert 0 < kept(start + "".join(pieces)) <= len(TABLE)
