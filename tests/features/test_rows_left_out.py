"""No row leaves a fit unnoticed, and a refusal names its true cause."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hits_spark import HITS, HITSError
from hits_spark.tables import batch, local
from tests.support import ROLES, fit, make_cohort


def said(model):
    return "\n".join(model.summary.warnings)


def survival(n=4000):
    """By time 3, the treated have a risk of 1 - exp(-0.3), and the others 1 - exp(-0.6)."""
    frame, rng = make_cohort(n, 3), np.random.default_rng(1)
    treated = frame["arm"] == "new"
    death, end = (
        rng.exponential(np.where(treated, 10, 5)),
        rng.exponential(np.where(treated, 5, 20)),
    )
    return frame.assign(y=np.minimum(death, end), status=(death <= end) * 1)


CENSORED = {"observed": "status", "horizon": 3, "family": "binomial", "higher_is_better": False}


def test_a_status_coded_1_and_2_is_refused_and_the_cure_gives_the_right_risk(slow_engine):
    frame = survival().eval("status = status + 1")
    with pytest.raises(HITSError, match=r"status 'status' must be 1 .* '2' \(.* `event`"):
        slow_engine.fit(frame, **CENSORED)
    average = fit(frame, event=2, **CENSORED).average_effect().iloc[0]
    assert abs(average.estimate - (np.exp(-0.6) - np.exp(-0.3))) < 3 * average.se


@pytest.mark.parametrize("labels", [(0, 1, 2), ("alive", "dead", "dead"), (0, 1, 9)])
def test_any_other_status_is_refused(labels):
    frame = survival(600)
    frame["status"] = np.array(labels)[frame["status"] * (1 + frame["id"] % 2)]
    with pytest.raises(HITSError, match="The status 'status' must be"):
        fit(frame, **CENSORED)


def test_each_reason_names_its_column_and_an_unreadable_value_warns(engine):
    frame = make_cohort().assign(w=1.0, ward=lambda f: (f["id"] % 50).astype(str), age=50.0)
    frame["y"] = frame["y"].astype(str).astype(object)
    frame.loc[0, "age"], frame.loc[1:2, "age"], frame.loc[3:5, "arm"] = np.nan, 9, None
    frame.loc[6:9, "y"], frame.loc[10:14, "y"], frame.loc[15:20, "w"] = "#DIV/0!", "<0.5", -1
    frame.loc[21:27, "ward"], frame.loc[28:35, "x0"] = "\\N", np.inf
    model = engine.fit(frame, weight="w", cluster="ward", where="age > 17", exclude="age")
    assert model.summary.reasons == {
        "outside the row filter ('age' is missing)": 1,
        "outside the row filter ('age' fails it)": 2,
        "no treatment ('arm' is missing)": 3,
        "no usable outcome ('y' is missing)": 4,
        "no usable outcome ('y' is unreadable)": 5,
        "no positive weight ('w' is negative)": 6,
        "no cluster ('ward' is missing)": 7,
        "an unreadable feature (in 'x0')": 8,
    }
    assert model.summary.left_out["no usable outcome"] == 9
    assert all(each in said(model) for each in ("'y' is unreadable", "'w' is negative", "'x0'"))
    assert "is missing" not in said(model)


def test_the_log_of_a_zero_outcome_warns():
    frame = make_cohort().assign(y=lambda f: np.exp(f["y"]) * (f["id"] >= 7))
    assert "7 row(s) are left out" in said(fit(frame, log="y"))
    assert "`log1p`" in said(fit(frame, log="y"))


def test_outcomes_missing_unevenly_warn_and_evenly_do_not(slow_engine):
    frame = make_cohort()
    lost = frame["id"] % 8 == 0
    uneven = frame.assign(y=frame["y"].mask(lost & (frame["arm"] == "new")))
    assert "'y' is missing unevenly between the arms: 0% in 'usual'" in said(
        slow_engine.fit(uneven)
    )
    assert "unevenly" not in said(fit(frame.assign(y=frame["y"].mask(lost))))


def test_a_stray_spelling_of_an_arm_warns_and_a_third_arm_does_not():
    frame = make_cohort()
    assert "6 row(s) are left out because 'arm'" in said(
        fit(frame.assign(arm=frame["arm"].mask(frame["id"] < 6, "nwe")))
    )
    assert "left out" not in said(fit(frame.assign(arm=frame["arm"].mask(frame["id"] < 99, "old"))))


@pytest.mark.parametrize("ids", [["new Total", "usual Total"], ["a", "b"], None])
def test_totals_rows_are_named(slow_engine, ids):
    frame = make_cohort().assign(id=lambda f: f["id"].astype(str), y=lambda f: f["y"] + 50)
    totals = frame.drop(columns="id").groupby("arm").sum().round(2).reset_index().assign(id=ids)
    assert "total" in said(slow_engine.fit(pd.concat([frame, totals]), features="x1"))
    assert "total" not in said(fit(frame))


@given(seed=st.integers(0, 999), rows=st.sampled_from([7, 40, 1000]), ordered=st.booleans())
def test_rows_fitted_and_left_out_make_the_table_in_any_order_and_batching(seed, rows, ordered):
    rng, frame = np.random.default_rng(seed), make_cohort(120, 3)
    spoilt = np.zeros(len(frame), bool)
    for column, value in (("y", np.nan), ("y", np.inf), ("arm", "old"), ("x0", np.inf), ("x1", 9)):
        chosen = rng.random(len(frame)) < rng.choice([0, 0.15])
        frame.loc[chosen, column], spoilt = value, spoilt | chosen
    order = np.argsort(spoilt) if ordered else rng.permutation(len(frame))
    with pytest.MonkeyPatch.context() as patch:
        for module in (batch, local):
            patch.setattr(module, "rows_at_once", lambda _: rows)
        summary = fit(frame.iloc[order], where="x1 < 9").summary
    assert sum(summary.left_out.values()) == spoilt.sum() == 120 - sum(summary.patients.values())
    assert summary.reasons == fit(frame, where="x1 < 9").summary.reasons


def test_a_partition_with_no_usable_row_is_counted(spark):
    frame = make_cohort().assign(arm=lambda f: f["arm"].mask(f["id"] < 300, "old"))
    halves = [spark.createDataFrame(half).coalesce(1) for half in (frame[:300], frame[300:])]
    assert fit(halves[0].union(halves[1])).summary.left_out == {"in another arm": 300}


def test_events_are_counted_and_not_weighted():
    rng, frame = np.random.default_rng(0), make_cohort(1200, 3)
    frame["y"] = (rng.random(1200) < 0.25) * 1
    model = fit(frame.assign(w=np.where(frame["y"], 1, 200)), family="binomial", weight="w")
    assert "rarer outcome" not in said(model)
    few = frame.assign(y=(frame["id"] < 6) * 1, w=np.where(frame["id"] < 6, 20, 1))
    with pytest.raises(HITSError, match=r"only [1-4] of .* have the rarer outcome"):
        fit(few, family="binomial", weight="w")


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (
            lambda f: f.assign(y=f["status"] * (f["arm"] == "usual")),
            {"family": "binomial", "exclude": "status"},
            r"In arm 'new', none of the \d+ patients have the event",
        ),
        (lambda f: f.assign(y=f["y"] * 365), CENSORED, "`horizon` is in the unit of 'y'"),
        (
            lambda f: f.assign(w=np.where(f["id"], 1, 1e12)),
            {"weight": "w"},
            "one row has 100% of all the weight in 'w'",
        ),
    ],
)
def test_a_refusal_gives_the_true_cause(change, options, cause):
    with pytest.raises(HITSError, match=cause):
        fit(change(survival(600)), **options)


def test_an_event_of_unstated_direction_warns_and_says_which_way_is_which():
    frame, unstated = survival(1000), {"observed": "status", "horizon": 3}
    risk, time = said(fit(frame, family="binomial", **unstated)), said(fit(frame, **unstated))
    assert "no arm is advised" in risk and "the better arm makes it come later" in time
    assert all("event_is='bad' for a harm" in each for each in (risk, time))
    assert "direction" not in said(fit(frame, higher_is_better=True, **unstated))
    assert "direction" not in said(fit(make_cohort()))


def test_a_yes_or_no_outcome_gets_a_hint_unless_the_family_is_stated():
    frame = make_cohort().assign(y=lambda f: (f["y"] > 1) * 1)
    study = HITS(**ROLES).set_params(lam=0.0)
    assert "family='binomial'" in said(study.fit(frame)) and "direction" in said(fit(frame))
    assert "binomial" not in said(fit(frame, family="gaussian"))


@pytest.mark.parametrize("mistake", [{}, {"treated": "nwe"}, {"outcome": "yy"}])
def test_a_refused_fit_lists_every_problem(slow_engine, mistake):
    frame = make_cohort().assign(
        dx=lambda f: [f"250.{i % 40}" if i % 50 else "V27" for i in f["id"]],
        lab=lambda f: f["x0"].round(3).astype(str).mask(f["id"] % 3 == 0, "not done"),
        day="01AUG2024",
        copy=lambda f: f["arm"],
    )
    with pytest.raises(HITSError, match="problems stop the fit") as refusal:
        slow_engine.fit(frame, exclude=["x9", "z*"], **mistake)
    expected = ["no column 'x9'", "pattern 'z*'", "'dx' mixes", "'not done' (", "'day' is not used"]
    expected += map(repr, mistake.values()) if mistake else ["'copy' copies the treatment"]
    assert [each for each in expected if each not in str(refusal.value)] == []
