"""What the summary and the report open with."""

import numpy as np
import pytest

from hits_spark.cli.wording import describe_fit, describe_scores
from hits_spark.mlflow import summarise_scores
from hits_spark.report import summary_html, write_report
from tests.support import fit, make_cohort


def trial(effect, n=2000, seed=0, arms=("usual", "new")):
    frame = make_cohort(n, seed=seed).assign(code=lambda t: (t["id"] % 31 == 0) * 1)
    position, noise = frame["id"] % len(arms), np.random.default_rng(seed + 1).standard_normal(n)
    return frame.assign(
        arm=np.array(arms)[position], y=frame["x0"] + effect(frame, position) + noise
    )


@pytest.mark.parametrize(
    ("effect", "options", "margin", "verdict"),
    [
        (lambda t, a: 0.5 * a, {}, 0, "raise y, give everyone arm = new."),
        (lambda t, a: 0.5 * a, {"higher_is_better": False}, 0, "give everyone arm = usual."),
        (lambda t, a: 0.5 * a, {}, 1, "must lead by 1.00, give everyone arm = usual."),
        (lambda t, a: a * (2 + 0.4 * t["x1"]), {}, 0, "give everyone arm = new."),
        (lambda t, a: a * (2 + 0.4 * t["x1"]), {}, 2, "depends on x1."),
        (lambda t, a: a * (0.5 + t["x1"]), {}, 0, "depends on x1. On average it is arm = new."),
        (lambda t, a: a * (1 - 3 * t["code"]), {}, 0, "depends on code."),
        (lambda t, a: 0 * a, {}, 0, "the data cannot tell which arm is best."),
    ],
)
def test_the_verdict(effect, options, margin, verdict):
    assert verdict in fit(trial(effect), **options).overview(margin=margin).verdict()


def test_several_arms_lead_with_the_best_and_show_every_pair(tmp_path):
    arms = ["usual", "new", "c", "d"]
    frame = trial(lambda t, a: np.array([0, 0.3, 1.03, 1])[a], 4000, arms=arms)
    model = fit(frame, arms=arms)
    overview = model.overview()
    assert {overview.decision.best, *overview.decision.rivals} == {"c", "d"}
    assert "cannot tell it from" in overview.verdict()
    assert overview.pairs[0][0] == overview.decision.best and overview.pairs[-1] == ("new", "usual")
    assert sum("Average effect" in line for line in describe_fit(model, overview)) == 6
    write_report(model, tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert all(f"arm = {a} minus arm = {b}" in page for a, b in overview.pairs)


@pytest.mark.parametrize("family", ["binomial", "gaussian"])
def test_no_arm_is_favoured_for_an_event_of_unstated_direction(tmp_path, family):
    deaths = trial(lambda t, a: 1.0 * a).assign(y=lambda t: (t["y"] > 1) * 1)
    model = fit(deaths, family=family)
    scores = model.transform(deaths)
    write_report(model, tmp_path / "page.html", cohort=deaths, scores=scores)
    lines = describe_fit(model, model.overview()) + describe_scores(summarise_scores(model, scores))
    for text in (" ".join(lines), summary_html(model), (tmp_path / "page.html").read_text()):
        assert "No arm is advised" in text
        assert not any(word in text for word in ("favour", "give everyone", "Recommendation"))


def test_the_report_takes_names_and_draws_the_pooled_effects_first(tmp_path):
    frame = trial(lambda t, a: a * (0.5 + t["x1"]))
    model = fit(frame)
    names = {"arm_names": {"new": "<b>aspirin"}, "outcome_name": "weight", "outcome_unit": "kg"}
    scores = model.transform(frame, pooled=True)
    write_report(model, tmp_path / "page.html", scores=scores, treatment_name="a pill", **names)
    page = (tmp_path / "page.html").read_text()
    assert "The effect of a pill on weight" in page and "kg higher on average" in page
    assert "On average it is &lt;b&gt;aspirin." in page
    assert page.index("Histogram of the pooled") < page.index("Histogram of the individual")
    assert f"{(scores['ite_choice'] == 'new').sum():,}" in page
    assert "for up to about 100 patients" in page
    assert "Features used (7)" in page


def test_a_verdict_that_a_sturdier_estimate_contradicts_is_called_unproven(tmp_path):
    """The treatment does nothing. The outcome is curved in what sways it."""
    frame, rng = make_cohort(4000, seed=2), np.random.default_rng(3)
    frame["x0"] = rng.uniform(-2, 2, 4000)
    treated = rng.random(4000) < 1 / (1 + np.exp(1 - frame["x0"]))
    outcome = frame["x0"].abs() + 0.2 * rng.standard_normal(4000)
    frame = frame.assign(arm=np.where(treated, "new", "usual"), y=outcome)
    model = fit(frame)
    write_report(model, tmp_path / "page.html", cohort=frame)
    page = (tmp_path / "page.html").read_text()
    assert "unproven: the doubly robust average and the test of the model&#39;s fit did not" in page
    overview = model.overview()
    usual = overview.averages["new", "usual"]
    assert overview.checked_by("itself", usual).verdict() == overview.verdict()
    wide = usual.to_frame("calibrated").T.assign(lower=-9.0, upper=9.0)
    assert "negative controls did not" in overview.checked_by_controls(wide).verdict()
