"""Oversized and arbitrary input meets a HITSError, and nothing else."""

import contextlib
import gzip
import subprocess
import sys
import zipfile
from unittest import mock

import openpyxl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from hits_spark import HITSError
from hits_spark.files import delimited, limits, typed
from hits_spark.files.options import ReadOptions
from hits_spark.files.read import read_arrow
from hits_spark.files.yaml_file import read_yaml

many = settings(max_examples=300, suppress_health_check=[HealthCheck.function_scoped_fixture])
HEADER = b"id,arm,y\n"


def gzip_of_2_gb(path, piece):
    member = gzip.compress(piece * (2**24 // len(piece)))
    path.write_bytes(gzip.compress(HEADER) + member * 128)


def workbook_with(path, cells):
    book = openpyxl.Workbook()
    for address, value in ({"A1": "id", "B1": "y", "A2": 1, "B2": 2} | cells).items():
        book.active[address] = value
    book.save(path)


def swollen_workbook(path):
    workbook_with(path, {})
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings2.xml", b" " * 2**26)


OVERSIZED = {
    "long.csv": (lambda path: path.write_bytes(HEADER + b"1" * 2**25), "line of more than 16 MiB"),
    "wide.csv": (
        lambda path: path.write_text(",".join(f"x{n}" for n in range(10**5))),
        "50,000 columns",
    ),
    "wide.jsonl": (
        lambda path: path.write_text("".join(f'{{"x{n}": 1}}\n' for n in range(20_000))),
        "spans",
    ),
    "deep.jsonl": (lambda path: path.write_text('{"a":' * 33 + "1" + "}" * 33), "nested"),
    "far.xlsx": (lambda path: workbook_with(path, {"XFD1048576": "x"}), "spans 1,048,576 rows"),
    "swollen.xlsx": (swollen_workbook, "expands"),
    "one-line.csv.gz": (lambda path: gzip_of_2_gb(path, b"0"), "line of more than"),
}
HUGE = {
    "rows.csv.gz": (lambda path: gzip_of_2_gb(path, b"1,new,2.5\n"), "expands"),
    "longer.csv": (lambda path: path.write_bytes(HEADER + b"1," * 10**8), "line of more than"),
}


@pytest.mark.parametrize("name", OVERSIZED)
def test_a_limit_is_named(read_local, tmp_path, name):
    write, cause = OVERSIZED[name]
    write(tmp_path / name)
    with pytest.raises(HITSError, match=cause):
        read_local(tmp_path / name)


@pytest.mark.platform
@pytest.mark.parametrize("name", OVERSIZED | HUGE)
def test_the_command_refuses_within_4_gb_and_40_seconds_of_cpu(tmp_path, name):
    write, cause = (OVERSIZED | HUGE)[name]
    write(tmp_path / name)
    bounded = ["prlimit", f"--as={4 * 10**9}", "--cpu=40", sys.executable, "-m", "hits_spark"]
    flags = f"fit --engine local --output out --treatment arm --outcome y --data {name}"
    done = subprocess.run([*bounded, *flags.split()], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 2 and cause in done.stderr and "Traceback" not in done.stderr


def test_what_is_just_within_the_limits_is_read(read_local, tmp_path):
    (tmp_path / "a.jsonl").write_text('{"b": [], ' + '"a": {' * 31 + '"a": 1' + "}" * 32)
    assert list(read_local(tmp_path / "a.jsonl")) == ["b", "a"]
    (tmp_path / "a.csv").write_bytes(b"a,b\n1," + b"x" * (limits.LINE_BYTES - 2) + b"\n2,y\n")
    assert read_local(tmp_path / "a.csv")["a"] == [1, 2]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a: " + "[" * 5000, "nested more than 32"),
        ("a: &a [*a]", "aliases"),
        (
            "a0: &a0 x\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(30)),
            "aliases",
        ),
        ("a: !!int x", "tag"),
        ("#" * 2**23, "over 4 MiB"),
    ],
    ids=["deep", "circular", "doubling", "tag", "large"],
)
def test_yaml(tmp_path, text, cause):
    (tmp_path / "a.yaml").write_text(text)
    with pytest.raises(HITSError, match=cause):
        read_yaml(tmp_path / "a.yaml")


def outcome(path, options):
    try:
        table = read_arrow(str(path), options)
    except HITSError as error:
        return str(error)
    return table.schema, repr(table.to_pydict())


PIECES = [
    *'0019,,;;\t\n\n\r"" .-+eEx\0é\u00a0',
    "NA",
    "00",
    "1.5",
    "1,5",
    "1.234",
    "9" * 19,
    "sep=",
    "(2 rows)",
]
scraps = st.lists(st.sampled_from(PIECES), max_size=30).map("".join)
numerals = st.lists(st.sampled_from([*"0011..,-+e ", "25", "NA", "9" * 19]), max_size=5).map(
    "".join
)
grids = st.lists(st.tuples(numerals | st.just("0.5"), numerals).map(";".join), max_size=4)


@many
@given(
    text=scraps | scraps.map("a,b\n".__add__) | grids.map(lambda rows: "\n".join(["a;b", *rows])),
    decimal=st.sampled_from([None, ".", ","]),
)
def test_the_quick_readers_agree_with_the_general_ones(tmp_path, text, decimal):
    path, options = tmp_path / "a.csv", ReadOptions(decimal=decimal)
    path.write_bytes(text.encode())
    with (
        mock.patch.object(delimited, "_by_arrow", return_value=None),
        mock.patch.object(typed, "plain_numbers", return_value=None),
    ):
        expected = outcome(path, options)
    assert outcome(path, options) == expected


@many
@given(
    start=st.sampled_from([b"", HEADER, b"\xff\xfe", b"\x1f\x8b", b'{"a": ', b"a: "]),
    rest=st.binary(max_size=40),
    ending=st.sampled_from(["csv", "jsonl", "yaml"]),
)
def test_any_bytes_are_read_or_refused(tmp_path, start, rest, ending):
    path = tmp_path / f"a.{ending}"
    path.write_bytes(start + rest)
    with contextlib.suppress(HITSError):
        assert (
            len(read_yaml(path) if ending == "yaml" else read_arrow(str(path), ReadOptions())) >= 0
        )
