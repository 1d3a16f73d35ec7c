"""SAS, Stata, SPSS, old Excel, Feather, Delta, archives, and frames of other libraries."""

import bz2
import datetime
import lzma
import sys
import zipfile

import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import feather

from hits_spark import HITSError, HITSWarning
from hits_spark.engines import like, native
from hits_spark.files.labelled import PROGRAMS
from tests.support import assert_same_effects, fit, make_cohort

CSV = b"id,arm,crp\n1,new,1.5\n2,usual,NA\n"
TABLE = {"id": [1, 2], "arm": ["new", "usual"], "crp": [1.5, None]}


@pytest.fixture
def read(read):
    """By a local path: on Spark, the driver reads most of these."""
    return lambda path, **options: read(str(path), **options)


@pytest.fixture
def readstat():
    return pytest.importorskip("pyreadstat")


def zipped(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


@pytest.mark.parametrize(
    ("ending", "pack"),
    [
        ("bz2", bz2.compress),
        ("xz", lzma.compress),
        ("zst", lambda content: pa.compress(content, "zstd", asbytes=True)),
    ],
)
def test_compressed_text(read, tmp_path, ending, pack):
    path = tmp_path / f"cohort.csv.{ending}"
    path.write_bytes(pack(CSV))
    assert read(path) == TABLE
    path.write_bytes(pack(CSV)[:-6])
    with pytest.raises(HITSError, match="damaged or incomplete"):
        read(path)


def test_a_zip_archive_of_one_table(read, tmp_path):
    path = tmp_path / "export.zip"
    assert read(zipped(path, {"data/a.csv": CSV, "__MACOSX/data/._a.csv": b"\0"})) == TABLE
    feather.write_feather(pa.table(TABLE), tmp_path / "a")
    assert read(zipped(path, {"a.feather": (tmp_path / "a").read_bytes()})) == TABLE
    with pytest.raises(HITSError, match="holds 2 files"):
        read(zipped(path, {"a.csv": CSV, "b.csv": CSV}))


def test_feather_with_types_that_spark_lacks(read, tmp_path):
    columns = {
        "id": pa.array([1, 2], pa.uint8()),
        "arm": pa.array(TABLE["arm"]).dictionary_encode(),
    }
    feather.write_feather(pa.table(TABLE | columns), tmp_path / "cohort.feather")
    assert read(tmp_path / "cohort.feather") == TABLE


def test_a_delta_table_leaves_out_deleted_rows(read, tmp_path):
    delta = pytest.importorskip("deltalake")
    delta.write_deltalake(tmp_path, pa.table(TABLE))
    delta.write_deltalake(tmp_path, pa.table(TABLE | {"id": [3, 4]}), mode="append")
    delta.DeltaTable(tmp_path).delete("id > 2")
    assert read(tmp_path) == TABLE


def test_spss_labels_and_missing_codes(read, readstat, tmp_path):
    frame = pd.DataFrame({"id": [1, 2], "arm": [1, 0], "crp": [1.5, -9], "day": [None, None]})
    frame["day"] = [datetime.date(2020, 2, 29)] * 2
    labels = {"arm": {0: "usual", 1: "new"}, "crp": {-9: "not taken"}}
    path = tmp_path / "cohort.sav"
    readstat.write_sav(frame, path, variable_value_labels=labels, missing_ranges={"crp": [-9]})
    assert repr(read(path)) == repr(TABLE | {"day": list(frame.day)})


def test_stata_labels_and_missing_codes(read, readstat, tmp_path):
    frame = pd.DataFrame({"id": [1, 2], "arm": [1, 0], "crp": [1.5, "a"]})
    labels = {"arm": {0: "usual", 1: "new"}}
    path = tmp_path / "cohort.dta"
    readstat.write_dta(
        frame, path, variable_value_labels=labels, missing_user_values={"crp": ["a"]}
    )
    assert read(path) == TABLE


def test_labels_of_some_values_or_shared_by_two(read_local, readstat, tmp_path):
    frame, path = pd.DataFrame({"age": [61, 99], "site": [1, 2]}), tmp_path / "cohort.sav"
    labels = {"age": {99: "refused"}, "site": {1: "other", 2: "other"}}
    readstat.write_sav(frame, path, variable_value_labels=labels)
    with pytest.warns(HITSWarning, match="only some values of 'age'"):
        assert read_local(path) == {"age": [61, 99], "site": ["other (1)", "other (2)"]}


def test_sas_transport(read, readstat, tmp_path):
    path = tmp_path / "cohort.xpt"
    readstat.write_xport(pd.DataFrame(TABLE), path)
    assert repr(read(path)) == repr(TABLE)
    assert read(zipped(tmp_path / "a.zip", {"a.xpt": path.read_bytes()})) == TABLE
    path.write_bytes(path.read_bytes()[:-60])
    with pytest.raises(HITSError, match="damaged"):
        read(path)


def test_a_transport_file_of_two_tables(read_local, readstat, tmp_path):
    path = tmp_path / "cohort.xpt"
    readstat.write_xport(pd.DataFrame(TABLE), path, file_format_version=5)
    path.write_bytes(path.read_bytes() + path.read_bytes()[240:])  # less the library's header
    with pytest.raises(HITSError, match="several tables"):
        read_local(path)


@pytest.mark.parametrize(
    ("ending", "display", "stored", "expected"),
    [
        ("dta", "%tdnn/dd/CCYY", 366, datetime.date(1961, 1, 1)),
        ("dta", "%tcDDmonCCYY_HH:MM", 60_000, datetime.datetime(1960, 1, 1, 0, 1)),
        ("dta", "%tcHH:MM", 60_000, datetime.time(0, 1)),
        ("xpt", "WORDDATE18.", 366, datetime.date(1961, 1, 1)),
        ("xpt", "E8601DZ20.", 60, datetime.datetime(1960, 1, 1, 0, 1)),
        ("xpt", "DOLLAR8.", 60, 60),
        ("sav", "MOYR8", 86_400, datetime.date(1582, 10, 15)),
    ],
)
def test_a_date_in_any_display_format(
    read_local, readstat, tmp_path, ending, display, stored, expected
):
    path, write = tmp_path / f"t.{ending}", f"write_{ending.replace('xpt', 'xport')}"
    frame = pd.DataFrame({"seen": [float(stored)]})
    getattr(readstat, write)(frame, path, variable_format={"seen": display})
    assert read_local(path) == {"seen": [expected]}


def test_a_far_date_is_not_called_damage(read_local, readstat, tmp_path):
    path = tmp_path / "t.dta"
    readstat.write_dta(
        pd.DataFrame({"seen": [99_999_999.0]}), path, variable_format={"seen": "%td"}
    )
    with pytest.raises(HITSError, match="a date outside the years"):
        read_local(path)


@pytest.mark.parametrize("encoding", ["latin-1", "utf-8-sig", "euc_jp", "LATIN-9", "macintosh"])
def test_an_encoding_by_pythons_name_or_iconvs(read_local, readstat, tmp_path, encoding):
    readstat.write_sav(pd.DataFrame(TABLE), tmp_path / "t.sav")
    assert read_local(tmp_path / "t.sav", encoding=encoding) == TABLE


def test_xls_with_a_title_and_merged_cells(read, tmp_path):
    pytest.importorskip("python_calamine")
    book = pytest.importorskip("xlwt").Workbook()
    sheet = book.add_sheet("cohort")
    for line, row in enumerate([["Trial"], [*TABLE, "site"], *zip(*TABLE.values(), strict=True)]):
        for at, value in enumerate(row):
            sheet.write(line + 1, at + 1, value)
    sheet.write_merge(3, 4, 4, 4, "North")
    book.save(tmp_path / "cohort.xls")
    assert repr(read(tmp_path / "cohort.xls")) == repr(TABLE | {"site": ["North", "North"]})


@pytest.mark.parametrize("ending", ["sas7bdat", "xpt", "dta", "sav", "xls", "feather", "zip"])
def test_a_file_that_is_not_what_its_name_says(read_local, tmp_path, ending):
    if ending in PROGRAMS:
        pytest.importorskip("pyreadstat")
    (tmp_path / f"a.{ending}").write_bytes(CSV * 80)
    with pytest.raises(HITSError, match=ending):
        read_local(tmp_path / f"a.{ending}")


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [
        ("a.sas7bdat", "pyreadstat", "stats"),
        ("a.xls", "python_calamine", "xls"),
        ("", "deltalake", "delta"),
    ],
)
def test_a_missing_reader_names_its_extra(read_local, tmp_path, monkeypatch, name, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / name).touch() if name else (tmp_path / "_delta_log").mkdir()
    with pytest.raises(HITSError, match=rf"pip install 'hits-spark\[{extra}\]'"):
        read_local(tmp_path / name)


@pytest.mark.parametrize("library", ["polars", "pyarrow"])
def test_frames_of_other_libraries(library):
    cohort = make_cohort()
    frame = pa.table(cohort.to_dict("list"))
    if library == "polars":
        frame = pytest.importorskip("polars").from_arrow(frame)
    scores = like(frame, fit(frame).transform(native(frame)))
    assert type(scores) is type(frame)
    assert_same_effects(scores.to_pandas(), fit(cohort).transform(cohort), within=1e-9)
