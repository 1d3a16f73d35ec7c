"""No column changes its meaning unnoticed."""

import datetime
from dataclasses import replace
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hits_spark import HITS, HITSError, HITSModel, HITSWarning
from hits_spark.diagnostics.privacy import warn_of_few_carriers
from hits_spark.display.text import printable
from hits_spark.features.encoding import Category, digest
from hits_spark.features.vetting import shape_of
from hits_spark.tables.labels import MISSING, label_of, numeric_label, parse_number, value_key
from tests.support import Engine, assert_same_effects, fit, make_cohort

WRITINGS = {
    "x0": lambda v: f"${v:,.2f}" if v >= 0 else f"(${-v:,.2f})",
    "x1": lambda v: f"{v:.2f}%",
    "x2": lambda v: f"{v:,.2f} mg/dL",
    "x3": lambda v: f"{v:,.2f} \u20ac".translate(str.maketrans(",.", ".,")),
    "y": lambda v: f"{v:,.2f} kg",
}


@pytest.fixture
def cohort():
    return make_cohort()


def said(model):
    return "\n".join(model.summary.warnings)


def test_amounts_are_numbers_and_another_unit_is_invalid(engine, cohort):
    plain = cohort.assign(**{name: (900 * cohort[name]).round(2) for name in WRITINGS})
    written = plain.assign(**{name: plain[name].map(write) for name, write in WRITINGS.items()})
    model, reference = engine.fit(written), fit(plain)
    assert model.summary.warnings == reference.summary.warnings
    assert_same_effects(engine.score(model, written), reference.transform(plain))
    assert_same_effects(model.transform(plain), reference.transform(plain))
    strange = written[:3].assign(x2=["5 mmol/L", "5 MG/DL", "5"])
    assert list(model.transform(strange)["ite_status"]) == ["invalid", "ok", "ok"]


@pytest.mark.parametrize(
    ("forms", "cause"),
    [
        (("{} kg", "{} lb"), "different units"),
        (("${}", "\u00a3{}"), "different units"),
        (("-", "-", "{}"), r"words: '-' \(400 rows\).*`missing_values`"),
    ],
)
def test_numbers_that_cannot_be_read_alike_are_refused(cohort, forms, cause):
    cells = [forms[i % len(forms)].format(round(70 + v, 2)) for i, v in enumerate(cohort["x0"])]
    with pytest.raises(HITSError, match=cause):
        fit(cohort.assign(x0=cells))


def test_decimal_commas_and_mixed_scales_are_named(cohort):
    with pytest.raises(HITSError, match="'x0' seems to hold numbers with a decimal comma"):
        fit(cohort.assign(x0=[f"{v:.2f}".replace(".", ",") for v in cohort["x0"]]))
    mixed = [f"{v:.0f}%" if v > -1 else "0.45" for v in cohort["x0"]]
    assert "values of 'x0' have no unit" in said(fit(cohort.assign(x0=mixed)))


def test_every_missing_mark_is_missing_in_numbers_and_in_levels(engine, cohort):
    gaps, marks = cohort["id"] < 400, np.resize(sorted(MISSING), 600)
    assert {".", ".a", "\\N", "#NULL!", "#DIV/0!", "<NA>"} < MISSING
    cohort["ion"] = np.where(cohort["x4"] > 0, "Na", "None")
    marked = cohort.assign(
        **{c: np.where(gaps, marks, cohort[c].astype(str)) for c in ("x0", "ion")}
    )
    plain = cohort.assign(x0=cohort["x0"].mask(gaps), ion=cohort["ion"].mask(gaps))
    model = engine.fit(marked)
    assert model.summary.imputed == {"x0": 400, "ion": 400} and "ion=Na" in model.encoding.names
    assert_same_effects(engine.score(model, marked), fit(plain).transform(plain))


def sited(cohort, labels):
    return cohort.assign(site=[labels[i % 3] for i in range(600)], y=cohort["y"] + cohort["id"] % 3)


DAYS = [
    datetime.datetime(2020, 1, 1),
    datetime.datetime(2020, 1, 2, 8, 30),
    datetime.datetime(2020, 1, 2, 0, 0, 0, 500_000),
]
SPELLINGS = [
    [
        [1, 2, 30],
        [1.0, 2.0, 30.0],
        [Decimal(f"{v}.00") for v in (1, 2, 30)],
        ["1.0", "2.0", "30.0"],
    ],
    [[0.5, 2.25, 3.0], [Decimal(v) for v in ("0.50", "2.25", "3.00")]],
    [[10**17 + i for i in range(3)], [Decimal(f"{10**17 + i}.0") for i in range(3)]],
    [DAYS, [day.isoformat() for day in DAYS]],
]


@pytest.mark.parametrize("spellings", SPELLINGS, ids=["whole", "fraction", "long", "time"])
def test_a_value_is_one_level_across_types_and_engines(slow_engine, cohort, spellings):
    frames = [sited(cohort, labels) for labels in spellings]
    model, last = (
        slow_engine.fit(frames[0], categorical="site"),
        fit(frames[-1], categorical="site"),
    )
    assert model.encoding.names == fit(frames[0], categorical="site").encoding.names
    expected = model.transform(frames[0][:6])
    assert set(expected["ite_status"]) == {"ok"}
    assert_same_effects(last.transform(frames[0][:6]), expected)
    for frame in frames[1:]:
        assert_same_effects(slow_engine.score(model, frame[:6]), expected)


@pytest.mark.parametrize("spellings", SPELLINGS, ids=["whole", "fraction", "long", "time"])
def test_sql_finds_the_same_levels(spark, tmp_path, cohort, spellings):
    from hits_spark.sql import register

    engine, model = Engine(spark, tmp_path), fit(sited(cohort, spellings[0]), categorical="site")
    register(spark, "effect", model)
    patients = sited(cohort, spellings[-2])[:6]
    scores = engine.frame(patients).selectExpr("effect(struct(*)) AS s").select("s.*")
    assert_same_effects(engine.pandas(scores), model.transform(patients))


@given(st.integers(-(10**18), 10**18), st.integers(0, 6))
def test_a_whole_number_has_one_label(number, zeros):
    written = f"{number}.{'0' * zeros}"
    labels = label_of(Decimal(written)), label_of(np.int64(number)), numeric_label(written)
    assert {*labels, value_key(written)} == {str(number)}


@given(st.datetimes(datetime.datetime(1700, 1, 1), datetime.datetime(2200, 1, 1)))
def test_a_timestamp_has_one_label(moment):
    forms = (
        moment,
        pd.Timestamp(moment),
        np.datetime64(moment, "ns"),
        pd.Timestamp(moment, tz="UTC"),
    )
    assert {*map(label_of, forms), value_key(moment.isoformat())} == {numeric_label(str(moment))}


def test_codes_that_differ_in_a_trailing_zero_stay_apart(cohort):
    model = fit(sited(cohort, ["250.1", "401.9", "V27"]), categorical="site")
    statuses = model.transform(cohort[:2].assign(site=["250.1", "250.10"]))["ite_status"]
    assert list(statuses) == ["ok", "unsupported"]


@pytest.mark.parametrize(
    ("saved", "cells"),
    [
        ([".", "#N/A", "\\N"], [".", "#N/A", "\\N"]),
        (["0.50", "2.00", "3.25"], [Decimal("0.50"), Decimal("2.00"), Decimal("3.25")]),
        ([str(np.datetime64(day, "ns")) for day in DAYS], DAYS),
    ],
)
def test_levels_as_the_first_release_spelt_them_keep_their_scores(cohort, saved, cells):
    frame = sited(cohort, "abc")
    model = fit(frame)
    block = Category("site", saved[:2], [digest("site", saved[2].casefold())], has_missing=False)
    old = replace(model, encoding=replace(model.encoding, blocks=[model.encoding.blocks[0], block]))
    assert_same_effects(old.transform(sited(cohort, cells)), model.transform(frame))


@settings(max_examples=400)
@given(st.text("0123456789.,eE+-()$% \u20ac\u2212\u0663\u00b2kg/:T'", max_size=14) | st.text())
def test_any_text_is_read_without_an_error_and_as_python_reads_it(text):
    value, _, _ = parse_number(text), value_key(text), shape_of(text)
    if text.isascii() and "_" not in text and np.isfinite(plain := pd.to_numeric(text, "coerce")):
        assert value == pytest.approx(plain)


@pytest.mark.parametrize("name", ["", "Unnamed: 0", "seq"])
def test_row_numbers_are_set_aside(slow_engine, cohort, name):
    ordered = cohort.sort_values("y")
    model = slow_engine.fit(ordered.assign(**{name: np.arange(1, 601)}))
    assert model.summary.dropped == {name: "it numbers the rows"}
    assert_same_effects(model.transform(cohort), fit(cohort).transform(cohort))


@pytest.mark.parametrize(
    ("name", "cells", "seems"),
    [
        ("index", np.arange(600) % 200, "ids or row numbers"),
        ("chart", 10**6 + 7 * np.arange(600), "ids or row numbers"),
        ("seen", 20240101 + np.arange(600) % 28, "dates"),
        ("visit_date", 45000 + np.arange(600) % 90, "dates"),
        ("reason", np.resize([250, 401.9, 428, 38.9, 414.01], 600), "codes"),
        ("dx1", np.resize([162.9, 174.9, 185], 600), "codes"),
    ],
)
def test_numbers_that_measure_nothing_are_named_unless_declared(cohort, name, cells, seems):
    frame = cohort.assign(**{name: cells})
    assert f"{name!r} is used as a measurement, but seems to hold {seems}" in said(fit(frame))
    assert name not in said(fit(frame, numeric=name))


def test_ordinary_measurements_draw_no_warning(cohort):
    rng = np.random.default_rng(0)
    frame = cohort.assign(
        index=rng.poisson(2, 600),
        dose=rng.choice([250, 500], 600),
        platelets=rng.normal(280, 70, 600).round(),
        cost=rng.lognormal(12, 1, 600).round(),
        days_since_diagnosis=rng.integers(900, size=600),
    )
    assert said(fit(frame)) == said(fit(cohort))


@pytest.mark.parametrize(
    "form",
    [
        "%d%b%Y",
        "%d%b%y:%H:%M:%S",
        "%b-%y",
        "%B %Y",
        "%B %d, %Y",
        "%A, %d %B %Y",
        "%d.%m.%Y",
        "%m/%d/%y %I:%M %p",
        "%Y/%m",
        "%m/%Y",
        "%Y-%m-%dT%H:%M:%SZ",
        "%Y%m%dT%H%M",
        "%d-%b",
        "%Y-%b-%d",
        "%Ym%m",
        "%H:%M",
    ],
)
def test_dates_in_any_usual_spelling(form):
    days = [datetime.datetime(2024, month, 2 * month, 9, 5) for month in range(1, 13)]
    assert {shape_of(f"{day:{form}}") for day in days} == {"date"}


def test_labels_that_resemble_dates_or_amounts_are_words():
    labels = ["Marker 12", "Decile 10", "10-19", "[70-80)", "3A", "2nd", "120/80", "May", "65+"]
    assert {shape_of(label) for label in labels} == {"word"}


def test_near_copies_and_the_status_of_a_time_are_named(slow_engine, cohort):
    frame = cohort.assign(
        dispensed=(cohort["arm"] == "new") ^ (cohort["id"] < 6),
        later=cohort["y"] + 0.1 * np.sin(cohort["id"]) * cohort["y"].std(),
        status=cohort["id"] % 2,
    ).rename(columns={"y": "time"})
    warned = said(slow_engine.fit(frame, outcome="time"))
    assert "'dispensed' nearly copies the treatment" in warned
    assert "'later' nearly copies the outcome" in warned and "'status' is a feature" in warned


def test_lists_of_columns_take_wildcards(cohort):
    frame = cohort.rename(columns={"x4": "lab[a]", "x5": "LAB[b]"})
    assert fit(frame, exclude="lab[*").encoding.names == ["x0", "x1", "x2", "x3"]
    assert fit(frame, features="*", exclude="x?").encoding.names == ["lab[a]", "LAB[b]"]


@pytest.mark.parametrize("names", [range(5), [("a", i) for i in range(5)]])
def test_names_may_be_integers_or_tuples(cohort, names):
    frame = cohort.iloc[:, 1:6].set_axis(pd.Index(names), axis=1)
    study = HITS(
        treatment=names[0], treated="new", control="usual", outcome=names[1], exclude=[names[4]]
    )
    expected = fit(cohort, features=["x0", "x1"]).transform(cohort)
    assert_same_effects(study.fit(frame).transform(frame), expected)


def test_scoring_does_not_demand_what_the_fit_dropped(engine, cohort, tmp_path):
    cohort["sex"] = np.where(cohort["x5"] > 0, "F", "M")
    extra = {
        "one": 7.0,
        "inches": 3 - 2 * cohort["x1"],
        "country": "NO",
        "gender": cohort["sex"] + "!",
    }
    frame = cohort.assign(**extra, empty=np.nan)
    fit(frame).save(tmp_path / "model")
    model = HITSModel.load(tmp_path / "model")
    assert "'empty' has no value" in said(model)
    assert_same_effects(engine.score(model, cohort), model.transform(frame), within=1e-6)
    with pytest.raises(HITSError, match="no column 'x1'"):
        model.transform(frame.drop(columns="x1"))


def test_a_column_with_few_carriers_warns_at_the_fit_and_before_sharing(slow_engine, cohort):
    frame = cohort.assign(hiv=(cohort["id"] == 3) * 1)
    with pytest.warns(HITSWarning, match="code in 'hiv'.*`min_prevalence`"):
        model = slow_engine.fit(frame)
    for shared in (model, replace(model, summary=replace(model.summary, revealing=None))):
        with pytest.warns(HITSWarning, match="code in 'hiv'"):
            warn_of_few_carriers(shared)
    assert fit(frame, min_prevalence=0.01).summary.revealing == []


def test_escape_codes_are_spelt_out():
    assert printable("\u00c9ast \x1b[31m\x9b\r\u202e\n") == "\u00c9ast \\x1b[31m\\x9b\\r\\u202e\n"
