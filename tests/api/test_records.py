"""Censoring, competing events, support, and the warnings about what records break."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from statsmodels.duration.survfunc import CumIncidenceRight

from hits_spark import HITSModel
from hits_spark.core.aggregates.cohort import InMemory, Rows
from hits_spark.core.aggregates.follow_up import FollowUp
from hits_spark.core.aggregates.histograms import histograms
from hits_spark.core.aggregates.moments import Columns, Moments
from hits_spark.core.inference.assumptions import reliability_findings
from hits_spark.core.nuisance.censoring import Censoring
from hits_spark.core.nuisance.support import Support
from hits_spark.diagnostics.weighting import Weighting
from hits_spark.policy import learn_rule
from hits_spark.report import write_report
from hits_spark.simulation.pitfalls import PITFALLS
from hits_spark.simulation.records import RecordDesign
from tests.support import assert_same_effects, fit, make_cohort

TIMED = {"observed": "status", "horizon": 30}


def days_to_events(n=800, competing=True):
    """In whole days, with many ties. The one feature tells nothing: each patient is there twice."""
    rng = np.random.default_rng(0)
    times = np.ceil(rng.exponential([50, 40, 60 if competing else 1e9], (n, 3)))
    table = pd.DataFrame({"arm": rng.choice(["new", "usual"], n), "y": times.min(axis=1)})
    table["status"] = times.argmin(axis=1)
    return pd.concat([table.assign(x=0), table.assign(x=1)], ignore_index=True).reset_index(
        names="id"
    )


def incidence(table):
    """Aalen and Johansen's estimate at days 1 to 30."""
    with np.errstate(all="ignore"):  # in its standard errors
        curve = CumIncidenceRight(table["y"].to_numpy(), table["status"].to_numpy())
    return np.append(0, curve.cinc[0])[np.searchsorted(curve.times, np.arange(1, 31), "right")]


@pytest.mark.parametrize("censoring", ["arm", "features"])
def test_with_no_features_a_competing_risk_is_aalen_and_johansens(censoring):
    table = days_to_events()
    study = TIMED | {"event": 1, "competing": 2, "censoring": censoring}
    risk, lost = fit(table, **study, family="binomial"), fit(table, **study)
    for row, (_, arm) in zip(("treated", "control"), table.groupby("arm"), strict=True):
        assert risk.measures()["estimate"][row] == pytest.approx(incidence(arm)[-1], abs=1e-6)
        assert lost.measures()["estimate"][row] == pytest.approx(incidence(arm)[:-1].sum())
    assert "lost to the event" in lost.outcome.phrase
    curve = Weighting.of(risk, table, propensity=0.5).curves[0][1:]
    expected = incidence(table[table["arm"] == "new"])[curve["time"].astype(int) - 1]
    np.testing.assert_allclose(curve["risk"], expected, atol=1e-9)


def test_with_no_features_the_results_are_lifelines():
    lifelines = pytest.importorskip("lifelines")
    table = days_to_events(competing=False)
    new = table[table["arm"] == "new"]
    curve = lifelines.KaplanMeierFitter().fit(new["y"], new["status"])
    risk, time = (fit(table, **TIMED, family=f).measures() for f in ("binomial", "gaussian"))
    assert risk["estimate"]["treated"] == pytest.approx(1 - curve.predict(30), abs=1e-6)
    assert time["estimate"]["treated"] == pytest.approx(curve.predict(np.arange(30)).sum())

    table = days_to_events()
    table["y"] -= table["id"] % 800 / 1000  # lifelines would break ties at random
    new = table[(table["arm"] == "new") & (table["x"] == 0)]
    curve = lifelines.AalenJohansenFitter(calculate_variance=False).fit(new["y"], new["status"], 1)
    ours = fit(table, **TIMED, family="binomial", competing=2).measures()["estimate"]["treated"]
    assert ours == pytest.approx(curve.cumulative_density_.loc[:30].iloc[-1, 0], abs=1e-4)


def test_the_model_of_the_censoring_is_coxs():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((3000, 2))
    event, leaves = rng.exponential(1, 3000), rng.exponential(np.exp(-x @ [0.7, -0.4]))
    rows = Rows.plain(x, np.minimum(event, leaves), np.zeros(3000, int))
    rows, follow_up = replace(rows, observed=event < leaves), FollowUp(1, True)
    (dropout,) = Censoring.of(InMemory(rows), 1, follow_up).by_features(InMemory(rows)).dropouts
    theirs = sm.PHReg(np.minimum(rows.outcome, 1), x, follow_up.left(rows)).fit()
    ours = dropout.coefficients / dropout.inputs.unit
    np.testing.assert_allclose((ours - theirs.params) / theirs.bse, 0, atol=0.2)


def test_censoring_by_features_and_the_support_are_the_same_on_spark(spark):
    rng, table = np.random.default_rng(0), make_cohort(900)
    time, leaves = (
        rng.exponential(30 * np.exp(table["x0"] / 2)),
        rng.exponential(60 * np.exp(table["x0"])),
    )
    table = table.assign(y=np.minimum(time, leaves), status=1 * (time < leaves))
    table.loc[table["x4"] > 1, "arm"], table.loc[:20, "y"] = "usual", np.nan
    frame, study = spark.createDataFrame(table).repartition(3), TIMED | {"censoring": "features"}
    ours, theirs = fit(frame, **study), fit(table, **study)
    assert ours.summary.warnings == theirs.summary.warnings
    scores, expected = (
        ours.transform(frame, details=True).toPandas(),
        theirs.transform(table, details=True),
    )
    scores = scores.sort_values("id", ignore_index=True)
    assert_same_effects(scores, expected)
    assert list(scores["ite_reason_column"].dropna()) == list(
        expected["ite_reason_column"].dropna()
    )


@pytest.mark.parametrize(
    ("design", "cure"),
    [
        ("wrong-outcome-model", "doubly robust"),
        ("missing-outcomes", "doubly robust"),
        ("dependent-censoring", "censoring by features"),
        ("competing-death", "competing"),
    ],
)
def test_the_default_warns_and_the_cure_removes_its_bias(design, cure):
    records = [r for seed in range(5) for r in PITFALLS[design](np.random.default_rng(seed))]
    means = pd.DataFrame(records).groupby("target").mean()
    assert means["warned"]["default"] >= 0.8
    # The mean of five has an error of a ninth of an interval's length.
    biases = (means["bias"] / means["length"]).abs()
    assert biases[cure] < 0.33 < biases["default"]


def test_skew_is_warned_of_and_a_sound_cohort_is_not():
    for design, warned in [("skewed-costs", [1, 0]), ("nothing-wrong", [0])]:
        records = PITFALLS[design](np.random.default_rng(0))
        assert [record["warned"] for record in records if "warned" in record] == warned


def test_unequal_errors_are_not_taken_for_many_small_effects():
    def warned(**traits):
        design = RecordDesign("", 500, columns=100, **traits)
        fits = (design.draw(np.random.default_rng(seed)).fit() for seed in range(10))
        return sum(
            any("too small" in s for arm in (0, 1) for s in reliability_findings(f, arm))
            for f in fits
        )

    assert warned(noise="unequal") <= 1 and warned(small=0.5) > 5


GROUPS = {
    "a count": (lambda x: np.round(np.exp(x)), lambda v: v < 1),
    "an age": (lambda x: 60 + 12 * x, lambda v: v > 75),
    "a middle stage": (lambda x: np.round(x).clip(-2, 2), lambda v: v == 1),
}


@pytest.mark.parametrize("group", GROUPS)
def test_a_group_that_never_gets_an_arm_is_unsupported(group, tmp_path):
    column, never = GROUPS[group]
    table, later = (make_cohort(3000, seed=s).assign(x4=lambda t: column(t["x4"])) for s in (0, 1))
    table["arm"] = table["arm"].where(~never(table["x4"]), "usual")
    fit(table).save(tmp_path / "model")
    model = HITSModel.load(tmp_path / "model")
    assert any("Arm 'new' has nobody" in each and "'x4'" in each for each in model.summary.warnings)
    scores = model.transform(later, details=True)
    flagged, inside = scores["ite_status"] == "unsupported", never(later["x4"])
    assert flagged[inside].mean() >= 0.98 and flagged[~inside].mean() <= 0.02
    named = scores.loc[flagged & inside, ["ite_recommendation", "ite_reason", "ite_reason_column"]]
    assert set(named.itertuples(index=False)) == {
        ("inconclusive", "arm new has nobody with such a value", "x4")
    }
    assert set(model.expected_outcome(later, "usual")["expected_status"][inside]) == {"ok"}
    assert not any(
        value in (tmp_path / "model/content.json").read_text() for value in extremes(table)
    )


def extremes(table):
    return [repr(float(value)) for value in table["x0"].agg(["min", "max"])]


def test_a_rule_does_not_advise_an_arm_where_it_was_never_given():
    table = make_cohort(3000)
    never = table["x4"] < -1
    table["arm"] = table["arm"].where(~never, "usual")
    table["y"] = table["x0"] + 2 * (table["arm"] == "new") + table.pop("x5")
    advised = learn_rule(fit(table), table).transform(table)["rule"] == "new"
    assert advised[never].mean() < 0.1 and advised[~never].mean() > 0.95


def test_every_flagged_row_has_its_reason_and_column():
    table = make_cohort(1000).assign(
        kg=lambda t: 75 + 15 * t["x3"] + t["x4"] ** 2, sex=["F", "M"] * 500
    )
    table.loc[0, "kg"] *= 1000
    patients = table[:5].assign(x0=[0, np.nan, np.inf, 0, 0], sex=["F", "F", "F", "X", "M"])
    scores = fit(table).transform(patients, details=True)
    assert list(scores["ite_status"]) == ["unsupported"] * 2 + ["invalid", "unsupported", "ok"]
    assert list(scores["ite_reason_column"][:4]) == ["kg", "x0", "x0", "sex"]
    for reason, words in zip(
        scores["ite_reason"], ["far outside", "missing", "read", "never met"], strict=False
    ):
        assert words in reason
    assert pd.isna(scores["ite_reason"][4])


def test_an_expected_time_stays_within_the_horizon():
    rng, table = np.random.default_rng(0), make_cohort(3000)
    table = table.assign(y=rng.exponential(40 * np.exp(1.5 * table["x0"])), status=1)
    scores = fit(table, **TIMED).transform(table.assign(x0=2 * table["x0"]), details=True)
    times = scores.filter(regex="^ite_(treated|control)(_lower|_upper)?$")
    assert times.min().min() == 0 and times.max().max() == 30
    assert set(scores["ite_status"][scores["x0"] > 3]) == {"unsupported"}
    assert set(scores["ite_status"][scores["x0"].abs() < 1]) == {"ok"}


@given(seed=st.integers(0, 1000), density=st.sampled_from([0.05, 0.5, 1.0]))
def test_sparse_and_dense_rows_have_one_support(seed, density):
    rng = np.random.default_rng(seed)
    x = rng.lognormal(size=(300, 4)) * (rng.random((300, 4)) < density)
    arm = (rng.random(300) < 0.5) & (x[:, 0] < 1)
    columns = Columns.of(Moments.of(np.column_stack([x, arm])))
    patients, flags = x * rng.choice([1, 1, 1000], x.shape), []
    for form in (np.asarray, sparse.csr_matrix):
        counts = [
            histograms(form(part), columns, np.arange(4), [np.ones(len(part))])[0]
            for part in (x[~arm], x[arm])
        ]
        flags.append(Support.of(counts, columns, np.arange(4), 1, None).lacks(1, form(patients)))
    assert flags[0].any() and (flags[0] == flags[1]).all()


def test_the_report_has_the_robust_average_the_measures_and_the_curves(tmp_path):
    table = days_to_events()
    model = fit(table, **TIMED, family="binomial", competing=2, higher_is_better=False)
    write_report(model, tmp_path / "page.html", cohort=table)
    page = (tmp_path / "page.html").read_text()
    parts = ["Doubly robust, in everyone", "Number needed to treat", "competing events allowed for"]
    assert [part for part in [*parts, "After weighting"] if part not in page] == []
