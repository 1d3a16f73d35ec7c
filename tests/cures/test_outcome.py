"""The cures of the catalog's section "The outcome"."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from hits_spark.cli.steps import paired
from tests.cohorts.records import events_of
from tests.cures.support import (
    advised,
    assert_corrected,
    average,
    case,
    cohort,
    command_fit,
    configured,
    covers,
    draws,
    effect,
    treated,
    with_events,
    with_times,
)
from tests.support import fit


@case("direction-unknown")
@pytest.mark.parametrize(("event_is", "better"), [("bad", "new"), ("good", "usual")])
def test_a_stated_direction_advises_the_better_arm(finding, event_is, better):
    table, _ = with_events()
    before = finding.drawn(fit, table, family="binomial")
    after = finding.gone(fit, table, family="binomial", event_is=event_is)
    assert advised(before, table, better) == 0 and advised(after, table, better) > 0.9


@case("direction-assumed")
def test_a_recovery_is_better_sooner(finding):
    table, timed = with_times()[0], {"observed": "seen", "horizon": 10}
    before = finding.drawn(fit, table, **timed)
    after = finding.gone(fit, table, **timed, event_is="good")
    assert advised(before, table, "usual") == 0 and advised(after, table, "usual") > 0.9
    assert advised(finding.gone(fit, table, **timed, event_is="bad"), table, "new") > 0.9


@case("direction-differs")
def test_the_configured_direction_comes_to_be_used(finding):
    table, line = cohort(), ["score", "lower.yaml", "--data=table", "--output=out"]
    Path("lower.yaml").write_text("higher_is_better: false")
    harmed, model = table[effect(table) > 1], fit(table)
    assert advised(finding.drawn(paired, configured(*line), model), harmed, "usual") == 0
    for after in (
        finding.gone(paired, configured(*line), fit(table, higher_is_better=False)),
        finding.gone(paired, configured(*line, "--event-is=bad"), model),
    ):
        assert advised(after, harmed, "usual") > 0.9


@case("time-as-measurement")
def test_a_longer_life_is_advised(finding):
    table, truth = with_times()
    table = table.rename(columns={"y": "days"})
    plain = {"outcome": "days", "exclude": "seen"}
    before = finding.drawn(fit, table, **plain, event_is="bad")
    timed = finding.gone(fit, table, outcome="days", event_is="bad", observed="seen", horizon=10)
    stated = finding.gone(fit, table, **plain, higher_is_better=True)
    assert advised(before, table, "new") == 0 and covers(timed, truth)
    assert advised(timed, table, "new") > 0.9 and advised(stated, table, "new") > 0.9


@case("unnamed-outcome-labels")
def test_an_unknown_outcome_no_longer_counts_as_none(finding):
    table, truth = with_events()
    table["y"] = table["y"].map({1: "yes", 0: "no"}).mask(table["id"] % 5 < 2, "lost")
    study = {"event": "yes", "family": "binomial"}
    before = finding.drawn(fit, table, **study)
    after = finding.gone(fit, table, **study, missing_values={"y": "lost"})
    assert_corrected(before, after, truth)


@case("unnamed-outcome-labels")
def test_a_competing_death_no_longer_counts_as_censoring(finding):
    """Either arm has a relapse at the rate 1, and the new one a death at that rate too."""
    table, rng = cohort(), draws()
    rates = {"relapse": 1, "death": np.where(treated(table), 1, 1e-9), "left": 0.2}
    times = pd.DataFrame({end: rng.exponential(size=2000) / rate for end, rate in rates.items()})
    table = table.assign(y=times.min(axis=1), end=times.idxmin(axis=1))
    study = {"observed": "end", "event": "relapse", "horizon": 1, "family": "binomial"}
    before = finding.drawn(fit, table, **study)
    after = finding.gone(fit, table, **study, competing="death")
    assert_corrected(before, after, np.expm1(-1) - np.expm1(-2) / 2)


@case("uneven-missing-outcomes")
def test_lost_outcomes_are_recovered_or_bounded(finding):
    table, truth = with_events()
    lost = treated(table) & (table["y"] == 1) & (table["id"] % 2 == 0)
    before = finding.drawn(fit, table.assign(y=table["y"].mask(lost)), family="binomial")
    assert_corrected(before, finding.gone(fit, table, family="binomial"), truth)
    best, worst = (
        average(finding.gone(fit, table.assign(y=table["y"].mask(lost, y)), family="binomial"))
        for y in (0, 1)
    )
    assert best.lower < truth.mean() < worst.upper


@case("many-missing-outcomes")
def test_blanks_that_mean_no_event_are_written_as_0(finding):
    table, truth = with_events(4000)
    # The same share of each arm, or the finding would be of uneven ones.
    spared = table[table["y"] == 0].groupby("arm").cumcount().reindex(table.index)
    blank = spared < 0.3 * table.groupby("arm")["y"].transform("size")
    table["y"] = table["y"].mask(blank)
    before = finding.drawn(fit, table, family="binomial")
    assert_corrected(before, finding.gone(fit, table.fillna({"y": 0}), family="binomial"), truth)


@case("dependent-missingness")
def test_the_doubly_robust_average_is_of_everyone(finding):
    table = cohort()
    table["y"] = table["y"].mask(draws().random(2000) < expit(table["x1"] - 0.7))
    model = finding.drawn(fit, table)
    after = model.average_effect(table, estimator="doubly_robust")
    assert_corrected(model, after, effect(table))


@case("no-horizon")
def test_a_horizon_makes_up_for_shorter_follow_up(finding):
    """The drugs are alike, but those on A leave sooner, so fewer of their events are seen."""
    rng, people = draws(), []
    for drug, stay in [("A", 150), ("B", 1500)] * 500:
        event, end = np.ceil(rng.exponential([400, stay]))
        history = [(-400, "visit"), (-rng.integers(1, 700), "cough"), (0, drug), (end, "visit")]
        people.append(history + [(event, "Y")] * int(event <= end))
    events_of(*people).to_parquet("events.parquet")
    Path("study.yaml").write_text(
        "cohort: {source: events.parquet, arms: {a: A, b: B}, outcome: Y}"
    )
    line = ["study.yaml", "--family=binomial"]
    before = finding.drawn(command_fit, *line)
    assert_corrected(before, finding.gone(command_fit, *line, "--horizon=180"), 0)
