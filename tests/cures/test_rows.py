"""The cures of the catalog's section "Rows"."""

import numpy as np
import pandas as pd
import pytest

from tests.cures.support import (
    assert_corrected,
    assert_unchanged,
    average,
    case,
    cohort,
    covers,
    csv_fit,
    draws,
    effect,
    error,
    treated,
    with_outcome,
    with_times,
)
from tests.support import fit


@case("repeated-ids")
def test_clustered_copies_have_the_error_of_one(finding):
    table = cohort(500)
    honest, copies = average(fit(table)).se, pd.concat([table] * 4, ignore_index=True)
    assert average(finding.drawn(fit, copies)).se < 0.6 * honest
    assert average(finding.gone(fit, copies, cluster="id")).se == pytest.approx(honest, rel=0.1)


@case("unnamed-arm")
def test_misspelt_rows_join_their_arm(finding):
    table = cohort()
    table = with_outcome(table, table["x0"], gain := 1 + 3 * table["x1"])
    table.loc[table[treated(table)].nlargest(90, "x1").index, "arm"] = "novel"
    before = finding.drawn(fit, table)
    for spellings in (
        {"treated": ["new", "novel"]},
        {"treated": None, "control": None, "arms": ["usual", ["new", "novel"]]},
    ):
        assert_corrected(before, finding.gone(fit, table, **spellings), gain)
    assert_unchanged(before, finding.gone(fit, table, where="arm != novel"))


@case("heavy-weight")
def test_one_row_no_longer_decides_the_average(finding):
    table = cohort().assign(w=draws().uniform(1, 3, 2000))
    slipped = table["w"].mask(table.index == table["x1"].idxmax(), 1000 * table["w"])
    before = finding.drawn(fit, table.assign(w=slipped), weight="w")
    for weights in (table["w"], slipped.clip(upper=slipped.quantile(0.99))):
        after = finding.gone(fit, table.assign(w=weights), weight="w")
        assert covers(after, effect(table))
        assert error(after, effect(table)) < error(before, effect(table)) / 4


def assert_totals_go(finding, id, where, summed=2000):
    """A last row holds the sum of so many of the treated arm's outcomes."""
    table = cohort()
    total = {"id": id, "arm": "new", "y": table["y"][treated(table)][:summed].sum()}
    sheet = pd.concat([table, pd.DataFrame([total])], ignore_index=True)
    sheet = sheet.fillna(table.filter(like="x").mean())
    before = finding.drawn(fit, sheet)
    for after in (finding.gone(fit, sheet[:-1]), finding.gone(fit, sheet, where=where)):
        assert covers(after, effect(table)) and average(after).se < average(before).se / 5
        assert error(after, effect(table)) < error(before, effect(table)) / 4


@case("totals-word")
def test_a_row_called_total_goes(finding):
    assert_totals_go(finding, "Total", "id != Total")


@case("totals-sum")
def test_a_row_that_sums_the_others_goes(finding):
    assert_totals_go(finding, 9999, "id != 9999")


@case("blank-ids")
def test_a_subtotal_with_no_id_goes(finding):
    assert_totals_go(finding, np.nan, "id != NA", summed=700)


@case("unreadable-role")
def test_outcomes_below_a_limit_come_back(finding):
    table = cohort(5000)
    low = table["y"] < 0
    written = table.assign(y=table["y"].astype(str).mask(low, "<0"))
    before, truth = finding.drawn(fit, written), effect(table)
    assert_corrected(before, finding.gone(fit, table), truth)
    assert_corrected(before, finding.gone(fit, written.replace({"<0": "-1.2"})), truth)
    assert_unchanged(before, finding.gone(fit, written, missing_values={"y": "<0"}))


@case("no-logarithm")
def test_zeros_come_back(finding):
    """The new arm makes a count of 0 rarer, and changes nothing else."""
    table, rng = cohort(), draws()
    counts = rng.integers(1, 5, 2000) * (rng.random(2000) < np.where(treated(table), 0.9, 0.5))
    table, levels = table.assign(y=counts), np.arange(1, 5)
    before = finding.drawn(fit, table, log="y")
    assert_corrected(before, finding.gone(fit, table, log1p="y"), 0.4 * np.log1p(levels).mean())
    assert_corrected(before, finding.gone(fit, table), 0.4 * levels.mean())


@case("negative-value")
def test_negative_times_are_corrected(finding):
    (table, truth), timed = with_times(), {"observed": "seen", "horizon": 10}
    early = treated(table) & (table["y"] < 3)
    before = finding.drawn(fit, table.assign(y=table["y"].mask(early, -9)), **timed)
    assert_corrected(before, finding.gone(fit, table, **timed), truth)
    coded = table.assign(y=table["y"].mask(early, -9))
    assert_unchanged(before, finding.gone(fit, coded, **timed, missing_values={"y": -9}))


@case("unknown-status")
def test_a_named_event_can_be_fitted(finding):
    (table, truth), timed = with_times(), {"observed": "seen", "horizon": 10}
    table["seen"] += 1  # as R's survival package allows
    finding.refused(fit, table, **timed)
    assert covers(finding.gone(fit, table, **timed, event=2), truth)


@case("unreadable-features")
def test_rows_with_an_unreadable_feature_come_back(finding):
    table = cohort()
    table = with_outcome(table, table["x0"], gain := 1 + 3 * table["x1"])
    faulty = table.assign(x3=table["x3"].astype(str).mask(table["x1"] > 1.8, "awaited"))
    before = finding.drawn(fit, faulty)
    assert_corrected(before, finding.gone(fit, table), gain)
    assert_corrected(before, finding.gone(fit, faulty, missing_values={"x3": "awaited"}), gain)


@case("invalid-rows")
def test_invalid_rows_join_the_average(finding):
    table, later = cohort(), cohort(stream=1)
    faulty = later.assign(x3=later["x3"].astype(str).mask(later["x1"] > 0.5, "awaited"))
    model, forewarned = fit(table), fit(table, missing_values={"x3": "awaited"})
    before = finding.drawn(model.average_effect, faulty)
    assert_corrected(before, finding.gone(model.average_effect, later), effect(later))
    assert_corrected(before, finding.gone(forewarned.average_effect, faulty), effect(later))


@case("absent-filter-value")
def test_a_corrected_filter_keeps_the_patients_that_were_meant(finding):
    table = cohort()
    table["ward"] = pd.cut(table["x1"], [-9, -1, 0.5, 9], labels=["day", "general", "icu"])
    study = {"exclude": "ward"}
    before = finding.drawn(fit, table, **study, where="ward in (general, intensive)")
    after = finding.gone(fit, table, **study, where="ward in (general, icu)")
    assert_corrected(before, after, effect(table)[table["ward"] != "day"])


@case("filter-code-as-number")
def test_a_code_read_as_text_selects_only_its_patients(finding):
    table = cohort()
    table["dx"] = np.where(table["x1"] > 0, "250.10", "250.1")
    where, truth = "dx == '250.10'", effect(table)[table["x1"] > 0]
    before = finding.drawn(csv_fit, table, f"--where={where}")
    assert_corrected(before, finding.gone(fit, table, where=where), truth)
    after = finding.gone(csv_fit, table, f"--where={where}", "--categorical=dx")
    assert_corrected(before, after, truth)
