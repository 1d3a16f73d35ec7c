"""The cures of the catalog's section "Columns"."""

import numpy as np
import pandas as pd
import pytest

from tests.cures.support import (
    assert_corrected,
    assert_unchanged,
    average,
    case,
    cohort,
    confounded_by,
    covers,
    csv_fit,
    draws,
    effect,
    individual_error,
    treated,
    with_events,
    with_outcome,
    with_times,
)
from tests.support import fit


@case("near-copy")
@pytest.mark.parametrize("original", ["outcome", "treatment"])
def test_a_near_copy_is_excluded(finding, original):
    table, noise = cohort(), 0.1 * draws().standard_normal(2000)
    table["later"] = table["y"] + noise if original == "outcome" else treated(table) + noise
    before, after = finding.drawn(fit, table), finding.gone(fit, table, exclude="later")
    if original == "outcome":
        assert_corrected(before, after, effect(table))
    else:
        assert covers(after, effect(table)) and average(after).se < average(before).se / 2


@case("status-as-feature")
def test_a_status_is_observed_or_excluded(finding):
    table, truth = with_times()
    # Follow-up ends at 10 for all, so the time as a measurement has the same truth.
    time = draws().exponential(np.where(treated(table), 12, 4))
    table = table.drop(columns=["y", "seen"]).assign(time=time.clip(0, 10), status=1 * (time < 10))
    before = finding.drawn(fit, table, outcome="time")
    timed = {"observed": "status", "horizon": 10, "family": "hazard", "measure": "time"}
    for cure in (timed, {"exclude": "status"}):
        assert_corrected(before, finding.gone(fit, table, outcome="time", **cure), truth)


@case("time-as-feature")
def test_the_time_until_the_outcome_is_excluded(finding):
    table, truth = with_events()
    table = table.rename(columns={"y": "died"})
    table["time"] = draws(1).exponential(np.where(table["died"], 1, 10))
    study = {"outcome": "died", "family": "binomial"}
    before = finding.drawn(fit, table, **study)
    assert_corrected(before, finding.gone(fit, table, **study, exclude="time"), truth)


def assert_a_serial_number_goes(finding, serial, cures, **study):
    """The table is sorted by its outcome, so the number leaks it."""
    table = cohort().drop(columns="id").sort_values("y").assign(serial=serial)
    study = {"id": None} | study
    before = finding.drawn(fit, table, **study)
    for cure in cures:
        assert_corrected(before, finding.gone(fit, table, **study | cure), effect(table))
    assert_unchanged(before, finding.gone(fit, table, **study, numeric="serial"))


@case("rows-as-numbers")
def test_row_numbers_among_the_features_are_excluded(finding):
    features = ["x0", "x1", "x2", "serial"]
    assert_a_serial_number_goes(finding, range(2000), [{"exclude": "serial"}], features=features)


@case("ids-as-numbers")
def test_ids_are_named_or_excluded(finding):
    ids = 100_000 + 7 * np.arange(2000)
    assert_a_serial_number_goes(finding, ids, [{"id": "serial"}, {"exclude": "serial"}])


@case("dates-as-numbers")
def test_a_date_becomes_a_duration(finding):
    """Across a new year, 20231231 and 20240101 are far apart, and all other days are close."""
    days = draws().integers(0, 365, 2000)
    table, dates = confounded_by(days, 2), pd.Timestamp("2023-01-20") + pd.to_timedelta(days, "D")
    table["seen_on"] = dates.strftime("%Y%m%d").astype(int)
    before = finding.drawn(fit, table)
    assert_corrected(before, finding.gone(fit, table.assign(seen_on=days)), effect(table))
    assert_unchanged(before, finding.gone(fit, table, numeric="seen_on"))


@case("dates-as-numbers")
def test_a_date_of_discharge_is_excluded(finding):
    table = cohort()
    table["left_on"] = 20240115 + (2 * table["y"]).round().clip(-14, 16).astype(int)
    before = finding.drawn(fit, table)
    assert_corrected(before, finding.gone(fit, table, exclude="left_on"), effect(table))


@case("codes-as-numbers")
def test_diagnoses_become_levels(finding):
    codes = draws().choice([250, 428, 715], 2000)
    table = confounded_by(codes == 428).assign(dx=codes)
    before = finding.drawn(fit, table)
    assert_corrected(before, finding.gone(fit, table, categorical="dx"), effect(table))
    assert_unchanged(before, finding.gone(fit, table, numeric="dx"))


@case("row-numbers")
def test_a_rank_is_adjusted_for(finding):
    rank = draws().permutation(2000)
    table = confounded_by(rank).assign(rank=rank)
    before = finding.drawn(fit, table)
    assert_corrected(before, finding.gone(fit, table, numeric="rank"), effect(table))
    assert_unchanged(before, finding.gone(fit, table, exclude="rank"))


@case("id-like-column")
def test_the_few_large_practices_among_many_are_adjusted_for(finding):
    large = draws().random(2000) < 0.35
    names = np.where(large, "central", [f"practice {chr(97 + n % 26)}{n}" for n in range(2000)])
    table = confounded_by(large).assign(practice=names)
    before = finding.drawn(fit, table)
    assert_corrected(before, finding.gone(fit, table, categorical="practice"), effect(table))
    assert_unchanged(before, finding.gone(fit, table, exclude="practice"))


@case("unusable-column")
def test_a_date_of_birth_becomes_an_age(finding):
    days = draws().integers(7000, 30_000, 2000)
    table = confounded_by(days).assign(born=pd.Timestamp("2024") - pd.to_timedelta(days, "D"))
    before = finding.drawn(fit, table)
    assert_corrected(before, finding.gone(fit, table.assign(born=days / 365)), effect(table))
    assert_unchanged(before, finding.gone(fit, table, exclude="born"))


@case("empty-column")
def test_an_empty_confounder_is_filled(finding):
    table = cohort()
    before = finding.drawn(fit, table.assign(x0=np.nan))
    assert_corrected(before, finding.gone(fit, table), effect(table))
    assert_unchanged(before, finding.gone(fit, table.assign(x0=np.nan), exclude="x0"))


def by_dose():
    """The effect is the dose, which has so few values that it can be taken for levels."""
    dose = draws().integers(1, 16, 600) / 4 + 0.1
    table = cohort(600).assign(dose=dose.round(2))
    return with_outcome(table, table["x0"], dose), dose


@case("decimal-comma")
def test_commas_become_points(finding):
    table, dose = by_dose()
    commas = table.assign(dose=table["dose"].astype(str).str.replace(".", ","))
    before = finding.drawn(csv_fit, commas)
    for after in (finding.gone(csv_fit, table), finding.gone(csv_fit, commas, "--decimal=,")):
        assert individual_error(after, table, dose) < 0.7 * individual_error(before, commas, dose)
    assert_unchanged(before, finding.gone(csv_fit, commas, "--categorical=dose"))


@case("mixed-units")
def test_weights_are_put_in_one_unit(finding):
    kilos = pd.Series(draws().normal(80, 12, 2000).round())
    table, some = confounded_by(kilos), kilos.index % 5 == 0
    written = kilos.map("{:g} kg".format)
    in_pounds = written.mask(some, (2.2 * kilos).map("{:.0f} lb".format))
    finding.refused(fit, table.assign(mass=in_pounds))
    assert covers(finding.gone(fit, table.assign(mass=written)), effect(table))
    mostly_bare = table.assign(mass=written.where(some, kilos.astype(str)))
    finding.refused(fit, mostly_bare)
    assert covers(finding.gone(fit, mostly_bare, units={"mass": "kg"}), effect(table))


@case("mixed-units")
def test_doses_in_several_units_become_levels(finding):
    doses = [f"{amount} {unit}" for amount in range(1, 12) for unit in ("mg", "ml")]
    dose = pd.Series(draws().choice(doses, 2000))
    table = confounded_by(dose.str.endswith("mg")).assign(dose=dose)
    finding.refused(fit, table)
    assert covers(finding.gone(fit, table, categorical="dose"), effect(table))


@case("mixed-column")
def test_codes_among_numbers_become_levels(finding):
    dx = pd.Series(
        draws().choice([*map(str, range(401, 416)), *(f"V{n}" for n in range(10, 20))], 2000)
    )
    table = confounded_by(dx.str.startswith("V")).assign(dx=dx)
    finding.refused(fit, table)
    assert covers(finding.gone(fit, table, categorical="dx"), effect(table))


@case("mixed-column")
def test_a_measurement_among_codes_is_numeric_or_excluded(finding):
    table = cohort()
    errors = table["id"].map(lambda id: f"E{10 + id % 7}")
    noted = table[["x0", "x3"]].astype(str).mask(table["id"] % 10 == 0, errors, axis=0)
    for column, cure in (("x0", "numeric"), ("x3", "exclude")):
        finding.refused(fit, faulty := table.assign(**{column: noted[column]}))
        assert covers(finding.gone(fit, faulty, **{cure: column}), effect(table))


@case("bare-numbers")
def test_shares_and_percentages_are_put_on_one_scale(finding):
    percent = draws().integers(20, 80, 2000)
    table = confounded_by(percent).assign(ejection=[f"{each}%" for each in percent])
    mixed = table["ejection"].mask(table["id"] % 3 == 0, (percent / 100).astype(str))
    before = finding.drawn(fit, table.assign(ejection=mixed))
    assert_corrected(before, finding.gone(fit, table), effect(table))


@case("several-spellings")
def test_spellings_of_one_level_are_joined(finding):
    rng = draws()
    stage = rng.integers(1, 7, 900)
    table = cohort(900).assign(stage=stage.astype(str))
    table = with_outcome(table, table["x0"], stage)
    spelt = table.assign(stage=[rng.choice(["{}", "{}.0", "0{}"]).format(each) for each in stage])
    before = finding.drawn(fit, spelt, categorical="stage")
    after = finding.gone(fit, table, categorical="stage")
    assert individual_error(after, table, stage) < individual_error(before, spelt, stage)
    was, now = (model.transform(table)["ite_se"].mean() for model in (before, after))
    assert now < 0.75 * was
