import gzip
import traceback

import pytest

from hits_spark.errors import HITSError, HITSWarning

CLEAN = "id,arm,crp\n1,None,1.5\n2,Müller €,-0.25\n"
TABLE = {"id": [1, 2], "arm": ["None", "Müller €"], "crp": [1.5, -0.25]}
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
MARKER = "Zq7secret"


@pytest.fixture
def save(tmp_path):
    def save(content, name="cohort.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


def test_types_values_and_odd_names(read, save):
    path = save(
        ',E11.9, HbA1c (%) ,a`b,"a""b",big,huge,Site ,mixed,note,\n'
        '00005,1,1e2,NA,"1,234.5",9007199254740993,9223372036854775808,1,1.2,"two\nlines",\n'
        "\n,,,,,,,,,,\n"
        '7,?,NaN,NULL,\u22122,,1,2.0,<0.5," say ""Na""\u00a0",\n'
        "8,+3,-inf,N/A,3,9223372036854775807,2,NA, 3.4 ,Na,\n"
    )
    expected = {
        "": ["00005", "7", "8"],
        "E11.9": [1, None, 3],
        "HbA1c (%)": [100.0, None, float("-inf")],
        "a`b": [None, None, None],
        'a"b': [1234.5, -2.0, 3.0],
        "big": [2**53 + 1, None, 2**63 - 1],
        "huge": [str(2**63), "1", "2"],
        "Site": ["1", "2.0", None],
        "mixed": ["1.2", "<0.5", "3.4"],
        "note": ["two\nlines", 'say "Na"', "Na"],
    }
    assert repr(read(path, text_columns=(" SITE", "absent"))) == repr(expected)


@pytest.mark.parametrize(
    "content",
    [
        ("\ufeffCohort export;;\n\n" + SEMICOLONS).replace("\n", "\r\n").encode(),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    ],
    ids=["excel-in-europe", "unicode-text"],
)
def test_spreadsheet_exports(read, save, content):
    assert read(save(content)) == TABLE


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", ", ") + "  \n",
        "sep=|\n" + CLEAN.replace(",", "|"),
        'The "best" cohort\n' + CLEAN,
        CLEAN.encode("utf-16-be"),
    ],
)
def test_other_spellings(read_local, save, content):
    assert read_local(save(content)) == TABLE


def test_cp1252_far_into_a_gzip_file(read, save):
    text = "id,arm\n" + "1,a\n" * 300 + "2,Müller €\n"
    with pytest.warns(HITSWarning, match="cp1252"):
        table = read(save(gzip.compress(text.encode("cp1252"), mtime=0), "cohort.csv.gz"))
    assert table["arm"] == ["a"] * 300 + ["Müller €"]


def test_decimal_commas_in_mixed_and_grouped_columns(read, save):
    table = read(save("crp;cost;note\n1,2;1.234,5;a,b\n<0,5;2.000;c\n"))
    assert table == {"crp": ["1.2", "<0,5"], "cost": [1234.5, 2000.0], "note": ["a,b", "c"]}


@pytest.mark.parametrize(
    ("content", "flag", "options", "expected"),
    [
        ("a;b\n1,234;1\n", "--decimal", {"decimal": ","}, [1.234]),
        ("a;b\n1.234;1\n", "--decimal", {"decimal": ","}, [1234.0]),
        ("a;b\n250.01;1,5\n", "--decimal", {"decimal": ","}, ["250.01"]),
        ("a\n жилищ".encode("cp1251"), "--encoding", {"encoding": "cp1251"}, ["жилищ"]),
        ("Labs,,Vitals,\na,b,c,d\n1,2,3,4\n", "--header-row", {"header_row": 2}, [1]),
    ],
)
def test_ambiguity_asks_for_the_option(read_local, save, content, flag, options, expected):
    with pytest.raises(HITSError, match=flag):
        read_local(save(content))
    assert read_local(save(content), **options)["a"] == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (f"a,b,c\n1,2,3\n{MARKER},2\n,,,4\n4,5,6\n", "Line 3 .* 2 cells|2 rows with too few"),
        (f'a,b\n1,"{MARKER}\n2,x\n3,y\n', "never closed"),
        (f"{MARKER},b,{MARKER.upper()} \n1,2,3\n", "Columns 1 and 3 .* duplicate"),
    ],
    ids=["ragged", "open-quote", "duplicate"],
)
def test_faults_are_named_without_values(read, save, content, message):
    with pytest.raises(HITSError, match=message) as caught:
        read(save(content))
    assert MARKER not in "".join(traceback.format_exception(caught.value))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("1,2\n3,4\n", "column names"),
        ("a,b\nr1,1,2\nr2,3,4\n", "header has 2"),
        ("a,b\n1,2\n3,4\n5,6,7,8,9,10\n", "Line 4"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "gzip"),
    ],
)
def test_unusable_files(read_local, save, content, message):
    with pytest.raises(HITSError, match=message):
        read_local(save(content))


def test_parts_share_types_and_must_share_a_header(read, save, tmp_path):
    save("a,b\n1,2\n", "part-0.csv")
    save("a,b\n1.5,x\n", "part-1.csv")
    save("", "part-2.csv")
    save("", "_SUCCESS")
    assert sorted(zip(*read(tmp_path).values(), strict=True)) == [(1.0, "2"), (1.5, "x")]
    save("b,a\n3,4\n", "part-3.csv")
    with pytest.raises(HITSError, match="header"):
        read(tmp_path)


def test_public_cohorts(read_local, cohorts):
    rhc = read_local(cohorts / "rhc" / "rhc.csv")
    assert (len(rhc["ptid"]), rhc["ptid"][0], rhc["swang1"][0]) == (5735, "00005", "No RHC")
    breast = read_local(cohorts / "breast_genes" / "Breast.csv.gz")
    assert (len(breast), breast[""][0], set(breast["treat"])) == (1693, "GSM411292", {0.5, -0.5})


@pytest.mark.parametrize(
    "content",
    [
        f"{MARKER},new,1.5\nP2,usual,2.5\nP3,new,NA\n",
        f"{MARKER},new,NA,2020-01-31\nP2,new,2.5,2020-02-01\n",
        f"{MARKER},new,yes\nP2,usual,yes\nP3,new,no\n",
    ],
)
def test_a_file_with_no_header_is_refused_without_its_first_row(read, save, content):
    with pytest.raises(HITSError, match="no header") as caught:
        read(save(content))
    assert MARKER not in str(caught.value)


@pytest.mark.parametrize(
    "content",
    ["arm,y,250.01\nnew,1.5,0\nnew,2,1\n", "arm,401,428\nnew,1,0\nnew,0,1\n", "code,name\nA,a\n"],
)
def test_columns_may_be_named_by_codes(read_local, save, content):
    assert list(read_local(save(content))) == content.partition("\n")[0].split(",")


def test_a_database_footer_is_no_patient(read, save):
    footer = "\n(2 rows affected)\n\nCompletion time: 2024-05-01T10:00:00.123+01:00\n"
    assert read(save(CLEAN + footer)) == TABLE


def test_amounts_that_a_decimal_point_would_misread(read, save):
    rows = "cost;dose\n1.200 €;2,5 mg\n950 €;1,250 mg\n"
    with pytest.raises(HITSError, match="--decimal"):
        read(save(rows))
    expected = {"cost": ["1200 €", "950 €"], "dose": ["2,5 mg", "1.250 mg"]}
    assert read(save(rows), decimal=",") == expected


def test_numbers_written_like_diagnosis_codes_warn(read, save):
    with pytest.warns(HITSWarning, match=r"csv, 'dx' is read as a measurement"):
        read(save("dx,fixed,short\n250.10,250.10,250\n401.9,401.90,401.9\n"))
