import csv

import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from hits_spark.errors import HITSError
from hits_spark.files.write import write_frame

TABLE = {
    "": ["00005", 'a "b",\nc'],
    "E11.9": [2**53 + 1, None],
    "HbA1c (%)": [-0.1, None],
    "a`b": ["None", None],
}
FRAME = pd.DataFrame({name: pd.array(values) for name, values in TABLE.items()})
FORMULAS = pd.DataFrame({"=name": ["=1+1", "@x", "-2+3", "-0.5"], "dose": [-1.5, 2.0, 3.0, 4.0]})


@pytest.fixture(params=["local", pytest.param("spark", marks=pytest.mark.spark)])
def write(request, tmp_path):
    """Write a pandas frame with one engine or the other."""
    if request.param == "local":
        return write_frame
    from hits_spark.spark.sinks import write_spark
    from hits_spark.spark.sources import read_spark

    def write(frame, target, **options):
        write_frame(frame, str(tmp_path / "input [1]"), overwrite=True)
        spark = request.getfixturevalue("spark")
        write_spark(read_spark(spark, str(tmp_path / "input [1]")), target, **options)

    return write


@pytest.mark.parametrize("format", ["parquet", "csv", "orc", "jsonl", "xlsx"])
def test_round_trip(write, read_local, tmp_path, format):
    write(FRAME, str(tmp_path / "out"), format=format)
    assert read_local(tmp_path / "out") == TABLE


@pytest.mark.parametrize("format", ["parquet", "jsonl", "xlsx"])
def test_spark_reads_what_was_written_in_process(spark, read_by_spark, tmp_path, format):
    write_frame(FRAME, str(tmp_path / "out"), format=format)
    assert read_by_spark(tmp_path / "out" if format == "jsonl" else str(tmp_path / "out")) == TABLE


def test_spark_reads_orc_unless_it_would_garble_a_name(spark, read_by_spark, tmp_path):
    out = str(tmp_path / "out")
    write_frame(FRAME[["E11.9"]], out, format="orc")
    assert read_by_spark(out) == {"E11.9": TABLE["E11.9"]}
    write_frame(FRAME[["a`b"]], out, format="orc", overwrite=True)
    with pytest.raises(HITSError, match="backtick"):
        read_by_spark(out)


label = st.text(st.sampled_from('ab é,;"\n\t\\鉴'), max_size=6).map(lambda text: f"x{text}y")
row = st.tuples(
    st.integers(-(2**63), 2**63 - 1), st.none() | st.floats(allow_nan=False), st.none() | label
)


@given(rows=st.lists(row, min_size=1, max_size=8), format=st.sampled_from(["csv", "parquet"]))
@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
def test_any_table_survives(read_local, tmp_path, rows, format):
    table = dict(zip(["id", "dose", "note"], map(list, zip(*rows, strict=True)), strict=True))
    write_frame(pd.DataFrame(table), str(tmp_path / "out"), format=format, overwrite=True)
    assert read_local(tmp_path / "out") == table


def test_formulas_stay_text(write, tmp_path):
    write(FORMULAS, str(tmp_path / "csv"), format="csv")
    with next((tmp_path / "csv").glob("part*.csv")).open() as stream:
        names, doses = zip(*csv.reader(stream), strict=True)
    assert names == ("'=name", "'=1+1", "'@x", "'-2+3", "-0.5")
    assert doses[1] == "-1.5"

    write(FORMULAS, str(tmp_path / "xlsx"), format="xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "xlsx" / "part-00000.xlsx").active
    cells = [(cell.value, cell.data_type) for cell in (sheet["A1"], sheet["A2"], sheet["B2"])]
    assert cells == [("=name", "s"), ("=1+1", "s"), (-1.5, "n")]


@pytest.mark.parametrize("prefix", ["", "file://", "table:"])
def test_spark_replaces_output_only_when_asked(spark, read_by_spark, tmp_path, prefix):
    from hits_spark.spark.sinks import write_spark

    target = prefix + ("default.replaced" if prefix == "table:" else str(tmp_path / "out"))
    write_spark(spark.range(1), target)
    with pytest.raises(HITSError, match="--overwrite"):
        write_spark(spark.range(1, 2), target)
    if prefix != "table:":
        failing = spark.range(1).selectExpr("CAST(raise_error('halt') AS LONG) AS id")
        with pytest.raises(Exception, match="halt"):
            write_spark(failing, target, overwrite=True)
        assert read_by_spark(target) == {"id": [0]}
    write_spark(spark.range(2, 3), target, overwrite=True)
    assert read_by_spark(target) == {"id": [2]}
    assert not list(tmp_path.glob(".*"))


def test_partitions_and_columns_of_later_parts_are_kept(read, tmp_path):
    for site, columns in {"a": {"x": [1]}, "b": {"x": [2], "y": [3]}}.items():
        (tmp_path / f"site={site}").mkdir()
        pq.write_table(pa.table(columns), tmp_path / f"site={site}" / "part.parquet")
    table = read(tmp_path)
    assert sorted(zip(table["site"], table["y"], strict=True)) == [("a", None), ("b", 3)]


def test_delta_is_never_read_as_parquet(read, tmp_path):
    write_frame(FRAME, str(tmp_path / "site=a"))
    (tmp_path / "_delta_log").mkdir()
    (tmp_path / "_delta_log" / "00000000000000000000.json").write_text("{}")
    for path in (tmp_path, tmp_path / "site=a"):
        with pytest.raises(HITSError, match="Delta"):
            read(str(path) if path == tmp_path else path, format="parquet")


def test_bad_sources(read, tmp_path):
    (tmp_path / "bad.jsonl").write_text('{"a": 1}\n{"a": \n')
    (tmp_path / "bad.parquet").write_text("a,b\n1,2\n")
    (tmp_path / "cohort.rds").write_text("a")
    for name, message in [
        ("bad.jsonl", "JSON object"),
        ("bad.parquet", "cannot be read as parquet"),
        ("cohort.rds", "--format"),
        ("absent.csv", "does not exist"),
    ]:
        with pytest.raises(HITSError, match=message):
            read(tmp_path / name)


def test_workbook_with_a_title_padded_ids_and_two_sheets(read_local, tmp_path):
    book = openpyxl.Workbook()
    for cells in (["Cohort"], [], ["id", "crp", "smoker"], [5, 1.234, True], [6, "NA", False]):
        book.active.append(cells)
    book.active["A4"].number_format = "00000"
    book.create_sheet("Preparation").append(["hello"])
    book.save(tmp_path / "cohort.xlsx")
    with pytest.raises(HITSError, match="--sheet"):
        read_local(tmp_path / "cohort.xlsx")
    expected = {"id": ["00005", "6"], "crp": [1.234, None], "smoker": ["true", "false"]}
    assert read_local(tmp_path / "cohort.xlsx", sheet="sheet") == expected
