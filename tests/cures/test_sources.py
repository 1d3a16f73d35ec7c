"""The cures of the catalog's section "Files, records and platforms"."""

import re
from pathlib import Path
from zipfile import ZipFile

import pandas as pd
import pytest

from hits_spark import HITSError, with_codes
from hits_spark.cli import workspace
from hits_spark.cohorts import build_cohort
from hits_spark.files.options import DETECT
from hits_spark.files.read import read_frame
from tests.cohorts import records
from tests.cohorts.records import built, user
from tests.cures.support import (
    FLAGS,
    advised,
    assert_corrected,
    case,
    cohort,
    command_fit,
    configured,
    confounded_by,
    covers,
    csv_fit,
    draws,
    effect,
    with_outcome,
)
from tests.support import fit
from tests.watching import before_second_pass


@case("guessed-encoding")
def test_a_stated_encoding_reads_the_names_as_written(finding):
    table = cohort(600).assign(town=["Győr", "Pécs", "Érd"] * 200)
    before = finding.drawn(csv_fit, table, encoding="cp1250")
    after = finding.gone(csv_fit, table, "--encoding=cp1250", encoding="cp1250")
    misread = table[table["town"] == "Győr"]
    assert advised(before, misread, "new") == 0 and advised(after, misread, "new") > 0.5


@case("partly-labelled")
def test_a_code_for_unknown_is_no_longer_a_measurement(finding):
    """The file is as it was, so the finding stays."""
    table = cohort()
    stored = table.assign(x0=table["x0"].mask(table["id"] % 50 == 0, 999))
    readstat = pytest.importorskip("pyreadstat")
    readstat.write_sav(stored, "cohort.sav", variable_value_labels={"x0": {999: "unknown"}})
    Path("cure.yaml").write_text("missing_values: {x0: 999}")
    before = finding.drawn(command_fit, "--data=cohort.sav", *FLAGS)
    assert_corrected(before, command_fit("cure.yaml", "--data=cohort.sav", *FLAGS), effect(table))


@case("written-like-codes")
def test_a_final_zero_tells_two_codes_apart(finding):
    codes = draws().choice(["250.1", "250.10", "401.9"], 2000)
    table = confounded_by(codes == "250.10").assign(reason=codes)
    before = finding.drawn(csv_fit, table)
    assert_corrected(before, finding.gone(csv_fit, table, "--categorical=reason"), effect(table))


@case("unsaved-formulas")
def test_saved_formulas_are_adjusted_for(finding):
    table = cohort(600, 3)
    table = with_outcome(table, 3 * table["x0"], effect(table))
    table.assign(x0=table["x0"].map("={}+0".format)).to_excel("unsaved.xlsx", index=False)
    # Excel keeps each formula, and writes its value beside it.
    with ZipFile("unsaved.xlsx") as unsaved, ZipFile("saved.xlsx", "w") as saved:
        for name in unsaved.namelist():
            formula = rb"(<f>([^<]*)\+0</f>)<v ?(/>|>0?</v>)"
            saved.writestr(name, re.sub(formula, rb"\1<v>\2</v>", unsaved.read(name)))
    before = finding.drawn(command_fit, "--data=unsaved.xlsx", *FLAGS)
    assert_corrected(before, finding.gone(command_fit, "--data=saved.xlsx", *FLAGS), effect(table))


@case("few-codes-matched")
def test_codes_are_matched_by_the_right_id(finding):
    sick = draws().random(2000) < 0.5
    table = confounded_by(sick)
    long = pd.DataFrame({"patient": table["id"], "visit": table["id"] + 1900, "code": "I50"})[sick]
    before = finding.drawn(with_codes, table, long, id="id", patient="visit")
    after = finding.gone(with_codes, table, long, id="id", patient="patient")
    assert_corrected(fit(before), fit(after), effect(table))


# Of three patients, the first two have the outcome.
PEOPLE = [user((30, "Y")), user((60, "Y")), [(-400, "visit"), (0, "B"), (400, "visit")]]


def events(cohort):
    return list(cohort.patients.sort_values("subject_id")["event"])


@case("faulty-records")
def test_dated_outcomes_are_counted(finding):
    undated = [user((None, "Y"), (None, "cough")), user((None, "Y")), PEOPLE[2]]
    assert events(finding.drawn(built, *undated)) == [0, 0, 0]
    assert events(finding.gone(built, *PEOPLE)) == [1, 1, 0]


@case("empty-cohort")
def test_a_shorter_washout_lets_patients_in(finding):
    with pytest.warns(match="after the step 'Observed for 730 days before'"):
        built(*PEOPLE, washout=730)
    assert events(finding.drawn(built, *PEOPLE, washout=730)) == []
    assert events(finding.gone(built, *PEOPLE, washout=365)) == [1, 1, 0]


@case("unmatched-codes")
def test_a_whole_code_or_a_prefix_finds_the_outcome(finding):
    people = [user((30, "K92.2")), user((60, "K92.2")), PEOPLE[2]]
    assert events(finding.drawn(built, *people, outcome="K92")) == [0, 0, 0]
    for outcome in ("K92.2", "K92*"):
        assert events(finding.gone(built, *people, outcome=outcome)) == [1, 1, 0]


@case("unknown-concept")
def test_the_right_concept_finds_the_outcomes(finding):
    tables = records.omop_tables(200)
    study = {"arms": {"a": records.CELECOXIB, "b": records.DICLOFENAC}, "washout": 0}
    conditions, control = tables["condition_occurrence"], records.CONTROLS[0]
    before = finding.drawn(build_cohort, tables, **study, outcome=[control, 1040])
    after = finding.gone(build_cohort, tables, **study, outcome=[control, records.BLEED])
    bled = conditions["person_id"][conditions["condition_concept_id"] == records.ULCER_BLEED]
    before, after = (each.patients.set_index("subject_id")["event"] for each in (before, after))
    bled = after.index.intersection(bled)
    assert before[bled].mean() < 0.3 and after[bled].mean() > 0.9


def read_by(*flags):
    cohort(50).to_parquet("cohort.parquet")
    with workspace.open_workspace(configured("fit", *flags)) as opened:
        return opened.read("cohort.parquet", DETECT)


@pytest.mark.platform
@case("no-spark")
def test_the_local_engine_is_confirmed(finding, monkeypatch):
    monkeypatch.setattr(workspace, "find_spec", lambda name: None)
    pd.testing.assert_frame_equal(finding.drawn(read_by), finding.gone(read_by, "--engine=local"))


@pytest.mark.platform
@case("no-spark")
def test_an_installed_spark_is_used(finding, spark, monkeypatch):
    with monkeypatch.context() as uninstalled:
        uninstalled.setattr(workspace, "find_spec", lambda name: None)
        assert isinstance(finding.drawn(read_by), pd.DataFrame)
    assert finding.gone(read_by).sparkSession is spark


@pytest.mark.platform
@case("unpinned-table")
def test_a_table_that_is_left_alone_is_fitted(finding, spark, tmp_path):
    """Without Delta Lake, Spark refuses to tell a version, as it does for a governed table."""
    from pyspark.sql.functions import pandas_udf

    from hits_spark.spark.sources import at_one_version

    table, reloading = cohort(600), tmp_path / "reloading"

    @pandas_udf("boolean")
    def loaded(ids: pd.Series) -> pd.Series:
        return ids < (400 if reloading.exists() else 600)

    source = spark.createDataFrame(table).where(loaded("id"))
    frame, _ = finding.drawn(at_one_version, source, "governed", "delta")
    assert covers(fit(frame), effect(table))
    with before_second_pass(reloading.touch), pytest.raises(HITSError, match="changed during"):
        fit(frame)


@pytest.mark.platform
@case("catalog-in-memory")
def test_scores_in_a_folder_need_no_catalog(finding, spark, tmp_path):
    """Hive's catalog needs a Spark of its own: see test_a_table_outlives_the_job."""
    from hits_spark.spark.sinks import write_spark

    frame = spark.range(5)
    finding.drawn(write_spark, frame, "table:forgotten")
    spark.sql("DROP TABLE forgotten")
    for target in ("folder", (tmp_path / "uri").as_uri()):
        finding.gone(write_spark, frame, target)
        assert sorted(read_frame(Path(target).name)["id"]) == [0, 1, 2, 3, 4]
