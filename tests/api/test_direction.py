"""Which way is better: asked once, and the same in every result."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from hits_spark import HITS, HITSError, HITSModel
from hits_spark.cli import main
from hits_spark.evaluation import evaluate, write_evaluation
from hits_spark.policy import learn_rule
from hits_spark.report import summary_html, write_report
from tests.support import ROLES, fit, make_cohort

TIMED = {"outcome": "days", "observed": "status", "horizon": 1, "event": 1}
SCALES = {
    "a yes or no": {"outcome": "stroke", "family": "binomial"},
    "a yes or no as a measurement": {"outcome": "stroke"},
    "a count": {"outcome": "strokes"},
    "a risk by the horizon": TIMED | {"family": "binomial"},
    "the time until": TIMED,
    "the time lost": TIMED | {"competing": 2},
}
USUAL = ("a count", "the time until")


def trial(seed=0, n=2400, arms=("usual", "new")):
    """`new` triples the hazard of a stroke."""
    rng, table = np.random.default_rng(seed), make_cohort(n, 3, seed).drop(columns="y")
    arm = rng.choice(arms, n)
    hazard = np.where(arm == "new", 1.2, 0.4) * np.exp(0.2 * table["x0"].to_numpy())
    times = np.column_stack(
        [rng.exponential(5, n), rng.exponential(1 / hazard), rng.exponential(9, n)]
    )
    return table.assign(
        arm=arm,
        days=times.min(axis=1),
        status=times.argmin(axis=1),
        stroke=1 * (times[:, 1] < 1),
        strokes=rng.poisson(hazard),
    )


def fitted(scale, table, **options):
    return fit(table, features=["x0", "x1"], **SCALES[scale], **options)


@pytest.mark.parametrize(
    ("event_is", "best", "when"), [("bad", "usual", "later"), ("good", "new", "sooner")]
)
@pytest.mark.parametrize("scale", SCALES)
def test_event_is_settles_every_scale(scale, event_is, best, when, tmp_path):
    table = trial()
    fitted(scale, table, event_is=event_is).save(tmp_path / "model")
    model = HITSModel.load(tmp_path / "model")
    scores, rule = model.transform(table, pooled=True), learn_rule(model, table)
    for advice in (
        scores["ite_choice"],
        scores["ite_recommendation"],
        rule.transform(table)["rule"],
    ):
        assert (advice == best).mean() > 0.9
    verdict, found = model.overview().verdict(), evaluate(model, trial(1))
    other = "treat everyone" if best == "usual" else "treat no one"
    assert found.gains.loc["follow the estimates", other].lower > 0
    assert f"arm = {best}" in verdict and "No direction" not in verdict
    for words in (verdict, repr(rule), repr(found)):
        assert (f"the event comes {when}" in words) == ("horizon" in SCALES[scale])


@pytest.mark.parametrize("scale", [scale for scale in SCALES if scale not in USUAL])
def test_with_no_direction_nothing_names_a_better_arm_a_gain_or_a_number_to_treat(scale, tmp_path):
    table = trial()
    model = fitted(scale, table)
    scores, stated = (m.transform(table) for m in (model, model.with_direction(event_is="good")))
    assert set(scores["ite_recommendation"]) == {"inconclusive"}
    pd.testing.assert_frame_equal(scores.select_dtypes("number"), stated.select_dtypes("number"))
    assert model.summary.warnings[0].code == "direction-unknown"
    with pytest.raises(HITSError, match="event_is='bad'"):
        learn_rule(model, table)

    measures = model.measures()
    assert measures.filter(like="needed", axis=0).isna().all().all()
    assert measures.loc["difference", "lower"] > 0
    found = evaluate(model, trial(1))
    assert found.gains.isna().all().all() and found.average["lower"][0] > 0
    assert list(found.policies.dropna().index) == ["treat everyone", "treat no one"]
    assert not [name for name in found.metrics() if "gain" in name or "follow" in name]

    write_evaluation(found, tmp_path / "evaluation.html")
    write_report(model, tmp_path / "report.html", cohort=table, scores=scores)
    pages = [(tmp_path / f"{name}.html").read_text() for name in ("evaluation", "report")]
    for text in (*pages, summary_html(model), repr(found)):
        words = re.sub('base64,[^"]+|for a benefit', "", text)
        assert "No arm is advised" in words
        assert not re.search(r"\b([Gg]ains?|benefits?|needed to treat|give everyone)\b", words)


def test_time_lost_is_still_pooled_with_no_direction_but_has_no_choice():
    table = trial()
    scores = fitted("the time lost", table).transform(table, pooled=True)
    assert (scores["ite_pooled"] > 0).all() and scores["ite_chance_better"].isna().all()
    assert set(scores["ite_choice"]) == {"inconclusive"}


def test_of_several_arms_none_is_best_or_ruled_out_with_no_direction():
    arms = ["usual", "new", "other"]
    table = trial(arms=arms)
    scores = fitted("a yes or no", table, arms=arms).transform(table)
    assert set(scores["ite_best_arm"]) == {"inconclusive"}
    assert set(scores["ite_possible_arms"]) == {"usual | new | other"}


@pytest.mark.parametrize(
    ("scale", "best", "assumed"),
    [("a count", "new", "higher"), ("the time until", "usual", "a later event")],
)
def test_the_usual_reading_stays_and_is_called_assumed(scale, best, assumed):
    table = trial()
    model = fitted(scale, table)
    rule = learn_rule(model, table)
    assert set(rule.transform(table)["rule"]) == {best}
    for words in (model.overview().verdict(), repr(rule)):
        assert f"No direction was stated, so {assumed} is taken as better." in words


@pytest.mark.parametrize("scale", SCALES)
def test_a_conflict_is_refused_and_agreement_is_not(scale):
    study, longer = ROLES | SCALES[scale] | {"event_is": "bad"}, scale == "the time until"
    assert HITS(**study).higher_is_better is longer
    assert HITS(**study, higher_is_better=longer).direction_stated
    with pytest.raises(HITSError, match="conflicts"):
        HITS(**study, higher_is_better=not longer)


def test_a_copy_states_no_more_than_its_original():
    study = HITS(**ROLES | TIMED)
    for copy in (replace(study, lam=0.0), HITS(**study.get_params())):
        assert copy.higher_is_better is True and not copy.direction_stated
    assert replace(study, higher_is_better=True).direction_stated
    # A longer time and a lower risk are the same wish.
    bad = replace(study, event_is="bad")
    for risk in (
        replace(bad, family="binomial"),
        HITS(**bad.get_params() | {"family": "binomial"}),
    ):
        assert bad.higher_is_better and not risk.higher_is_better
    hinted = replace(HITS(**ROLES | {"outcome": "stroke", "features": "x0"}), lam=0.0).fit(trial())
    assert "yes-or-no-as-measurement" in [each.code for each in hinted.summary.warnings]


def test_an_uncensored_time_that_is_called_bad_draws_a_finding():
    model = fit(trial(), outcome="days", features="x0", event_is="bad")
    assert "time-as-measurement" in [each.code for each in model.summary.warnings]


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_obeying_the_command_gives_the_arm_that_saves_lives(family, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    trial().to_parquet("trial.parquet")
    common = f"--data trial.parquet --engine local --tracking-uri sqlite:///{tmp_path}/store.db"
    study = (
        f"fit {common} --treatment arm --treated usual --control new --outcome days --id id "
        f"--observed status --event 1 --horizon 1 --features x0 --family {family}"
    )
    assert main(f"{study} --output first --rule".split()) == (2 if family == "binomial" else 0)
    advice = re.search(r"Set (.*?) for a harm", capsys.readouterr().err)[1]
    assert advice == "--event-is bad"
    assert main(f"{study} --output out --rule {advice}".split()) == 0
    assert "give arm = usual  (100%" in (tmp_path / "out/rule.txt").read_text()
    assert main(f"rule {common} --output out --overwrite --event-is good".split()) == 2
    assert "conflicts with the model's own" in capsys.readouterr().err

    assert main(f"{study} --output unstated".split()) == 0
    assert main(f"score {common} --output unstated --pooled {advice}".split()) == 0
    assert set(pd.read_parquet(tmp_path / "unstated/scores")["ite_choice"]) == {"usual"}
