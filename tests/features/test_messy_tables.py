import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from hits_spark import HITSError, HITSWarning
from tests.support import assert_same_effects, fit, make_cohort


@pytest.fixture
def cohort():
    return make_cohort()


@pytest.mark.parametrize("p", [6, 200])
def test_zero_duplicate_and_one_hot_columns_change_nothing(engine, p):
    plain = make_cohort(600, p).assign(ward=np.random.default_rng(1).choice(list("abc"), 600))
    extra = plain.assign(zero=0.0, twice=2 * plain["x1"]).join(pd.get_dummies(plain["ward"]) * 1.0)
    model = engine.fit(extra)
    assert_same_effects(engine.score(model, extra), fit(plain).transform(plain))
    assert model.summary.dropped["zero"] == "it is constant"
    assert model.summary.dropped["twice"] == "it follows from 'x1'"


@pytest.mark.parametrize("p", [6, 60])
def test_completing_a_one_hot_set_changes_little(engine, p):
    ward = np.random.default_rng(1).choice(list("abc"), 600, p=[0.5, 0.3, 0.2])
    full = make_cohort(600, p).join(pd.get_dummies(ward) * 1.0)
    full["y"] += full["b"]
    expected = fit(full, exclude=["a"]).transform(full)
    assert_same_effects(engine.score(engine.fit(full), full), expected, within=0.1)


def test_a_patient_who_differs_on_duplicate_columns_is_unsupported(cohort):
    model = fit(cohort.assign(copy=cohort["x1"]))
    patients = cohort.head(2).assign(copy=cohort["x1"].head(2) + np.array([0, 1]))
    assert list(model.transform(patients)["ite_status"]) == ["ok", "unsupported"]


def test_carriers_of_a_code_seen_in_one_arm_are_unsupported(engine, cohort):
    carrier = (cohort["arm"] == "new") & (cohort["id"] % 25 == 0)
    frame = cohort.assign(code=carrier * 1.0, y=cohort["y"] + 5 * carrier)
    scores = engine.score(engine.fit(frame), frame)
    assert list(scores["ite_status"]) == list(np.where(carrier, "unsupported", "ok"))
    assert set(scores["ite_recommendation"][carrier]) == {"inconclusive"}
    # The carriers still inform the treated arm's slopes: the code only frees their level.
    x = sm.add_constant(frame.filter(regex="^(x|code)"))
    treated = frame["arm"] == "new"
    arms = [
        sm.OLS(frame["y"][rows], design[rows]).fit(cov_type="HC3").get_prediction(design[~carrier])
        for rows, design in ((treated, x), (~treated, x.drop(columns="code")))
    ]
    errors = np.hypot(arms[0].se_mean, arms[1].se_mean)
    gaps = (scores["ite"][~carrier] - (arms[0].predicted_mean - arms[1].predicted_mean)) / errors
    assert gaps.abs().max() < 0.01
    np.testing.assert_allclose(scores["ite_se"][~carrier], errors, rtol=0.05)


def test_rare_levels_are_pooled_and_new_ones_flagged(engine, cohort):
    ward = np.where(
        cohort["id"] < 40,
        "odd" + (cohort["id"] // 2).astype(str),
        np.where(cohort["x5"] > 0, "East", "West"),
    )
    model = engine.fit(cohort.assign(ward=ward))
    assert sorted(model.encoding.names[6:]) == ["ward=(rare)", "ward=East", "ward=West"]
    patients = cohort.iloc[[0] * 6].assign(ward=["East", " east ", "odd1", "odd2", "North", None])
    scores = engine.score(model, patients)
    assert list(scores["ite_status"]) == ["ok"] * 4 + ["unsupported"] * 2
    assert scores["ite"].iloc[0] == pytest.approx(scores["ite"].iloc[1])
    assert scores["ite"].iloc[2] == pytest.approx(scores["ite"].iloc[3])


def test_missing_is_imputed_and_unreadable_is_left_out_at_fit_and_at_scoring(engine, cohort):
    frame = cohort.assign(
        lab=cohort["x5"].astype(str).astype(object), vector=list(cohort[["x3", "x4"]].to_numpy())
    )
    frame = frame.drop(columns=["x3", "x4", "x5"])
    frame.loc[10:39, "x0"], frame.loc[40:59, "lab"], frame.loc[60:69, "lab"] = np.nan, None, "NA"
    frame.loc[0, "x1"], frame.loc[1, "x1"], frame.loc[2, "lab"] = np.inf, -np.inf, "<0.5"
    frame["vector"] = [*frame["vector"][:3], None, np.array([1.0]), *frame["vector"][5:]]
    with pytest.warns(HITSWarning, match="5 values in"):
        model = engine.fit(frame)
    assert model.summary.left_out == {"an unreadable feature": 5}
    assert model.summary.imputed == {"x0": 30, "lab": 30}
    assert model.summary.unreadable == {"x1": 2, "lab": 1, "vector": 2}

    by_hand = cohort[5:].copy()
    for column, rows in (("x0", slice(10, 39)), ("x5", slice(40, 69))):
        by_hand[f"no {column}"] = 0.0
        by_hand.loc[rows, [column, f"no {column}"]] = [0.0, 1.0]
    scores = engine.score(model, frame)
    assert list(scores["id"]) == list(frame["id"])
    assert list(scores["ite_status"][:5]) == ["invalid"] * 5
    assert scores.filter(like="ite").drop(columns="ite_status")[:5].isna().all(axis=None)
    assert_same_effects(scores[5:], fit(by_hand).transform(by_hand))


def test_ids_and_odd_names_come_back_unchanged(engine, cohort):
    names = {"x0": "E11.9", "x1": "HbA1c (%)", "x2": "back`tick", "x3": 'it\'s "so"', "x4": ""}
    frame = cohort.rename(columns=names).assign(
        id=pd.array([2**53 + 1, None, *range(598)], "Int64"),
        chart=[f"{i:05}" for i in range(5, 605)],
    )
    scored = engine.fit(frame, exclude=["chart"]).transform(engine.frame(frame))
    assert list(scored.columns)[: frame.shape[1]] == list(frame.columns)
    first, second = (
        scored.head(2) if engine.spark else scored.head(2).astype(object).to_dict("records")
    )
    assert (first["id"], first["chart"]) == (2**53 + 1, "00005")
    assert pd.isna(second["id"])
    assert_same_effects(engine.pandas(scored), fit(cohort).transform(cohort))


def test_an_existing_ite_column_is_not_overwritten(engine, cohort):
    model, frame = fit(cohort), cohort.assign(ITE=7.0)
    with pytest.raises(HITSError, match=r"already has 'ite'.*`prefix`"):
        engine.score(model, frame)
    scores = engine.score(model, frame, prefix="effect")
    assert set(scores["ITE"]) == {7}
    np.testing.assert_allclose(scores["effect"], model.transform(cohort)["ite"])


@pytest.mark.parametrize(
    ("stored", "named"),
    [
        (("No RHC", "None"), (" no rhc", "None")),
        (("Ope\u0301re\u0301", "Non\u00a0trait\u00e9"), ("op\u00e9r\u00e9", "non trait\u00e9")),
        ((0.5, -0.5), ("0.50", -0.5)),
        ((True, False), ("true", False)),
        ((1.0, 0.0), (None, None)),
    ],
)
def test_arms_of_any_label(engine, cohort, stored, named):
    frame = cohort.assign(arm=np.where(cohort["arm"] == "new", *stored))
    model = engine.fit(frame, treated=named[0], control=named[1], variance="model")
    assert_same_effects(model.transform(frame), fit(cohort, variance="model").transform(cohort))


def test_rows_that_cannot_be_used_are_left_out_and_counted(engine, cohort):
    frame = cohort.assign(site=np.where(cohort["id"] < 550, "north", "south"))
    frame.loc[:9, "arm"], frame.loc[10:12, "arm"], frame.loc[13:19, "y"] = "third", None, np.nan
    frame.loc[20, "y"] = -99
    model = engine.fit(
        frame,
        where=["site in North, east", "id != 21"],
        exclude=["site"],
        missing_values={"y": -99},
    )
    assert model.summary.left_out == {
        "outside the row filter": 51,
        "in another arm": 10,
        "no treatment": 3,
        "no usable outcome": 8,
    }
    assert_same_effects(model.transform(cohort), fit(cohort[22:550]).transform(cohort))


def test_logs_and_missing_codes_equal_the_same_work_by_hand(engine, cohort):
    raw = cohort.assign(x0=np.exp(cohort["x0"]), x1=np.expm1(cohort["x1"].abs()))
    raw.loc[:29, "x0"] = 999
    by_hand = cohort.assign(x1=cohort["x1"].abs(), x0=cohort["x0"].mask(cohort["id"] < 30))
    model = engine.fit(raw, log=["x0"], log1p=["x1"], missing_values={"x0": [999]})
    assert model.encoding.names[:2] == ["log(x0)", "log1p(x1)"]
    assert_same_effects(engine.score(model, raw), fit(by_hand).transform(by_hand))
    assert model.transform(raw.head(1).assign(x0=0.0))["ite_status"][0] == "invalid"


def test_decimals_small_integers_and_booleans_are_numbers(engine, cohort):
    plain = cohort.assign(
        x0=cohort["x0"].round(2), x1=cohort["x1"].round(), x2=(cohort["x2"] > 0) * 1.0
    )
    typed = plain.assign(
        x0=[Decimal(f"{v:.2f}") for v in plain["x0"]],
        x1=plain["x1"].astype("Int16"),
        x2=plain["x2"].astype("boolean"),
    )
    assert_same_effects(engine.score(engine.fit(typed), typed), fit(plain).transform(plain))


def test_dates_and_ids_never_become_categories(engine, cohort):
    days = [datetime.date(2020, 1, 1 + i % 9) for i in range(600)]
    frame = cohort.assign(
        day=days,
        written=[f"{d:%d/%m/%Y}" for d in days],
        mrn=[f"MRN-{i}" for i in range(600)],
        chart=[f"{i:05}" for i in range(600)],
    )
    with pytest.warns(HITSWarning, match="is not used"):
        model = engine.fit(frame)
    assert set(model.summary.dropped) == {"day", "written", "mrn", "chart"}
    assert model.encoding.names == list(cohort.columns[3:])
    with pytest.raises(HITSError, match="Cannot use 'written': it holds dates"):
        fit(frame, features=["x0", "written"])


def test_codes_that_look_like_numbers_must_be_declared(cohort):
    frame = cohort.assign(diagnosis=["V27" if i % 50 == 0 else f"250.{i % 40}" for i in range(600)])
    with pytest.raises(HITSError, match="'diagnosis' mixes 588 numbers with 12 codes"):
        fit(frame)
    assert {"diagnosis=250.1", "diagnosis=250.10"} < set(
        fit(frame, categorical=["diagnosis"]).encoding.names
    )


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda f: f, {"treated": "nwe"}, r"No row of 'arm' is 'nwe'.*'new' \(\d+ rows\)"),
        (lambda f: f, {"outcome": "yy"}, "no column 'yy'. Did you mean 'y'"),
        (lambda f: f, {"exclude": ["x9"]}, "no column 'x9'"),
        (lambda f: f.assign(arm=["new"] + ["usual"] * 599), {}, "Arm 'new' has 1 usable row"),
        (lambda f: f.assign(y=2.5), {}, "'y' is constant over the"),
        (lambda f: f.assign(y=np.where(f["y"] > 0, "Yes", "No")), {}, "'Yes' .* with `event`"),
        (lambda f: f.assign(drug=f["arm"] + "!"), {}, "'drug' copies the treatment"),
        (lambda f: f.assign(lb=2.2 * f["y"] + 1), {}, "'lb' copies the outcome"),
        (lambda f: f.assign(after=f["y"] + 3 * f["x4"]), {}, "exact function of 'x4', 'after'"),
    ],
)
def test_unfit_cohorts_get_an_error_that_says_what_was_found(
    engine, cohort, change, options, message
):
    with pytest.raises(HITSError, match=message):
        engine.fit(change(cohort), **options)


def test_an_empty_table_is_refused(engine, cohort):
    frame = engine.frame(cohort)
    with pytest.raises(HITSError, match="no rows"):
        fit(frame.limit(0) if engine.spark else frame.head(0))


def test_a_rare_label_is_not_shown_in_an_error(cohort):
    cohort.loc[0, "arm"] = "SECRET"
    with pytest.raises(HITSError, match="1 value") as error:
        fit(cohort, treated="nwe")
    assert "SECRET" not in str(error.value)
