"""Findings that say that the model does not suit the outcome."""

import numpy as np
import pytest

from hits_spark import HITS, SharedEncoding
from hits_spark.simulation import outcomes
from hits_spark.simulation.outcomes import TIMED, followed, own
from hits_spark.simulation.studies import table_of
from tests.cures.support import (
    assert_corrected,
    average,
    case,
    covers,
    draws,
    error,
    individual_error,
    reported,
)

EXPAND = {"expand": ["splines", "interactions"]}
HAZARD, BINOMIAL = TIMED | {"family": "hazard"}, TIMED | {"family": "binomial"}


def fit(table, **options):
    return HITS(treatment="arm", outcome="y", event_is="bad", **options).fit(table)


def effects(outcomes):
    return np.diff(outcomes)[:, 0]


def assert_patients_gain(before, after, table, outcomes, by=1.5):
    first, second = (
        individual_error(model, table[:1500], effects(outcomes)[:1500], "ite_pooled")
        for model in (before, after)
    )
    assert second < first / by


@case("never-followed")
@pytest.mark.parametrize(
    "more", [{}, {"censoring": "features"}, {"censoring": "features"} | EXPAND]
)
def test_records_that_end_on_one_date_need_hazards(finding, more):
    """No cure of the weights silences the finding, and none of them is advised."""
    table, risks = outcomes.cut_records(draws())
    before, after = (
        finding.drawn(fit, table, **BINOMIAL, **more),
        finding.gone(fit, table, **HAZARD, **more),
    )
    assert not {"dependent-censoring", "biasing-misfit"} & {w.code for w in before.summary.warnings}
    first, second = (
        abs(m.measures()["estimate"][:2] - risks.mean()).max() for m in (before, after)
    )
    assert second < 0.02 < 0.06 < first


@case("never-followed")
def test_so_does_their_mean_time(finding):
    table, risks = outcomes.cut_records(draws())
    truth = np.mean(risks / -np.log1p(-risks))
    before, after = (
        finding.drawn(fit, table, **TIMED),
        finding.gone(fit, table, **HAZARD, measure="time"),
    )
    first, second = (abs(m.measures()["estimate"][:2] - truth).max() for m in (before, after))
    assert second < first / 4


def sicker_leave(size, pull):
    """Among the treated, the sicker leave sooner."""
    rng = draws()
    x, score, arm = outcomes.prognosis(rng, size, 1.0, 0)
    hazards = 0.4 * np.outer(np.exp(score), [1, 0.6])
    leaves = rng.exponential(1 / np.where(arm, pull(score), 0.1))
    return followed(x, arm, leaves, rng.exponential(1 / own(hazards, arm))), -np.expm1(-hazards)


@case("dependent-censoring")
def test_leaving_that_follows_the_features(finding):
    table, risks = sicker_leave(20_000, lambda score: 0.5 * np.exp(0.8 * score))
    before = finding.drawn(fit, table, **BINOMIAL)
    for cure in (HAZARD, BINOMIAL | {"censoring": "features"}):
        assert_corrected(before, finding.gone(fit, table, **cure), effects(risks))


@case("hardly-followed")
def test_patients_who_are_hardly_followed(finding):
    """The model of leaving is right but for a few, at the far end of x0, who stay."""
    rng, arm, few = draws(), np.arange(20_000) % 2, np.arange(20_000) < 100
    x = rng.standard_normal((20_000, 2))
    x[few, 0] = 3.5
    leaves = rng.exponential(np.where(few, 20, 2 * np.exp(-x[:, 0])))
    hazards = 0.3 * np.outer(np.exp(0.5 * x[:, 1]), [1, 0.6])
    table = followed(x, arm, leaves, rng.exponential(1 / own(hazards, arm)))
    before = finding.drawn(fit, table, **BINOMIAL, censoring="features")
    for study, horizon in ((HAZARD, 1), (BINOMIAL | {"censoring": "features"}, 0.2)):
        after = finding.gone(fit, table, **study | {"horizon": horizon})
        assert covers(after, effects(-np.expm1(-horizon * hazards)))
        assert average(after).se < average(before).se / 1.3


@case("few-at-horizon")
def test_an_earlier_horizon_has_patients_to_show(finding):
    """The hazard leaps late, when nearly all have left."""
    shown = []
    for stream in range(20):
        rng, arm = draws(stream), np.arange(600) % 2
        first, late = rng.exponential(2, 600), 0.95 + rng.exponential(0.1, 600)
        leaves = np.append(np.full(4, 2.0), rng.uniform(0, 0.95, 596))
        table = followed(rng.standard_normal((600, 2)), arm, leaves, np.minimum(first, late))
        if table.query("y >= 1")["arm"].nunique() < 2:
            continue
        watched = (finding.drawn, 1.0, 1 - np.exp(-1)), (finding.gone, 0.6, 1 - np.exp(-0.3))
        rows = (
            (watch(fit, table, **HAZARD | {"horizon": at}).measures().loc["control"], risk)
            for watch, at, risk in watched
        )
        shown.append([abs(row.estimate - risk) for row, risk in rows])
    before, after = np.mean(shown, axis=0)
    assert after < before / 3


@case("early-horizon")
def test_a_horizon_in_the_outcomes_unit(finding):
    table, risks = outcomes.proportional(draws(), mean_time=False, size=20_000, leaving=0.1)
    table["y"] *= 36  # in tens of days, where the user meant a year
    before, after = (
        finding.drawn(fit, table, **HAZARD),
        finding.gone(fit, table, **HAZARD | {"horizon": 36}),
    )
    assert_corrected(before, after, effects(risks))


@case("few-events")
@pytest.mark.parametrize("study", [HAZARD, BINOMIAL])
def test_more_events_give_a_sharper_answer(finding, study):
    table, risks = outcomes.proportional(draws(), mean_time=False, size=8000)
    before, after = finding.drawn(fit, table[:400], **study), finding.gone(fit, table, **study)
    assert covers(after, effects(risks)) and average(after).se < average(before).se / 3


@case("hazards-not-proportional")
def test_hazards_that_cross(finding):
    table, risks = outcomes.drifting(draws(), 30_000)
    before = finding.drawn(fit, table, **HAZARD)
    assert_corrected(
        before, before.average_effect(table, estimator="doubly_robust"), effects(risks)
    )
    assert_patients_gain(before, finding.gone(fit, table, **BINOMIAL, **EXPAND), table, risks)


@case("hazard-ratio-varies")
def test_the_risks_choose_the_arm_where_the_hazard_ratio_cannot(finding):
    """The treatment costs lives early and saves more late. Few are followed for long."""
    rng, arm = draws(), np.arange(20_000) % 2
    early, late = (
        rng.exponential(1 / np.where(arm, 1.2, 0.4)),
        rng.exponential(1 / np.where(arm, 0.1, 0.4)),
    )
    leaves = rng.exponential(0.3, 20_000)
    table = followed(
        rng.standard_normal((20_000, 2)), arm, leaves, np.where(early < 0.15, early, 0.15 + late)
    )
    found, truth = finding.drawn(fit, table, **HAZARD).measures(), np.exp(-0.4) - np.exp(-0.265)
    assert found.loc["hazard_ratio", "lower"] > 1
    assert found.loc["difference", "lower"] < truth < found.loc["difference", "upper"] < 0


@case("time-as-difference")
def test_a_mean_time_by_hazards(finding):
    table, times = outcomes.proportional(draws(), mean_time=True, size=20_000)
    before, after = (
        finding.drawn(fit, table, **TIMED),
        finding.gone(fit, table, **HAZARD, measure="time"),
    )
    assert_patients_gain(before, after, table, times)


@case("amount-as-difference")
@pytest.mark.parametrize("costs", [True, False])
def test_an_amount_by_a_log_link(finding, costs):
    table, means = outcomes.amounts(draws(), costs)
    plain = table if costs else table.assign(y=table["y"] / table["years"]).drop(columns="years")
    after = finding.gone(fit, table, family="poisson", exposure=None if costs else "years")
    assert_patients_gain(finding.drawn(fit, plain), after, table, means, by=2)


def test_a_log_link_is_not_advised_where_the_bend_cancels():
    rng = draws()
    x, score, arm = outcomes.prognosis(rng, 10_000, 0.7, 0)
    table = table_of(x, arm, 10 + np.exp(score) + arm + rng.standard_normal(10_000))
    assert not fit(table).summary.warnings


@case("risk-as-difference")
def test_a_risk_by_log_odds(finding):
    table, risks = outcomes.halved_odds(draws())
    before = finding.drawn(fit, table, family="gaussian")
    assert_patients_gain(before, finding.gone(fit, table, family="binomial"), table, risks)


@case("yes-or-no-as-measurement")
def test_a_yes_or_no_has_risks_that_are_possible(finding):
    table, risks = outcomes.halved_odds(draws())
    before, after = finding.drawn(fit, table), finding.gone(fit, table, family="binomial")
    assert (
        before.expected_outcome(table)["expected"].min()
        < 0
        < after.expected_outcome(table)["expected"].min()
    )
    assert_patients_gain(before, after, table, risks)
    finding.gone(fit, table, family="gaussian")


@case("linear-risks-at-sites")
def test_sites_give_the_average_and_rows_the_patients(finding):
    table, risks = outcomes.halved_odds(draws(), 45_000)
    shared = SharedEncoding.learn(
        HITS(treatment="arm", outcome="y", variance="model", event_is="bad"), table
    )
    before = finding.drawn(sum(shared.moments(table[k::3], str(k)) for k in range(3)).fit)
    assert covers(before, effects(risks))
    for rows in (table, table[::3]):
        assert_patients_gain(before, finding.gone(fit, rows, family="binomial"), table, risks)


@case("lack-of-fit")
def test_a_trial_with_hidden_harm(finding):
    table, means = outcomes.harmed_at_the_extremes(draws())
    assert_patients_gain(
        finding.drawn(fit, table), finding.gone(fit, table, **EXPAND), table, means
    )


def curved_where_the_arms_differ():
    rng = draws()
    x = rng.standard_normal((6000, 3))
    arm = 1 * (rng.logistic(size=6000) < x[:, 0] - 0.7)
    means = x[:, [1]] + np.outer(0.7 * x[:, 0] ** 2, [0, 1])
    return table_of(x, arm, own(means, arm) + rng.standard_normal(6000)), means


@case("biasing-misfit")
def test_a_curve_that_biases_the_average(finding):
    table, means = curved_where_the_arms_differ()
    before = finding.drawn(fit, table)
    assert_corrected(
        before, before.average_effect(table, estimator="doubly_robust"), effects(means)
    )
    assert_patients_gain(before, fit(table, **EXPAND), table, means)


@case("estimators-disagree")
def test_the_doubly_robust_average_is_the_one_to_prefer(finding):
    table, means = curved_where_the_arms_differ()
    before = finding.drawn(reported, fit(table), cohort=table)
    after = finding.gone(reported, fit(table, **EXPAND), cohort=table)
    assert_corrected(before.model, before.checks.weighting.average.to_frame().T, effects(means))
    assert error(after.model, effects(means)) < error(before.model, effects(means)) / 2


@case("skewed-outcome")
def test_a_skewed_outcome_logged_or_capped(finding):
    """There is no effect, on any scale."""
    covered = []
    for stream in range(40):
        rng, arm = draws(stream), 1 * (np.arange(4000) < 50)
        table = table_of(rng.standard_normal((4000, 1)), arm, np.exp(2 * rng.standard_normal(4000)))
        watch = finding.drawn if stream == 0 else lambda action, *given: action(*given)
        models = (
            watch(fit, table),
            fit(table, log="y"),
            fit(table.assign(y=table["y"].clip(upper=10))),
        )
        covered.append([average(model).lower < 0 < average(model).upper for model in models])
    plain, *cured = np.mean(covered, axis=0)
    assert plain < 0.8 < 0.87 < min(cured)
