"""The keys that say which table to read, and how."""

from hits_spark.cli.config.section import Section, key


class Data(Section):
    """the table"""

    data: str | None = key("a file, a folder, table:NAME, or example:nhefs")
    format: str | None = key(
        "parquet, csv, orc, jsonl, feather, delta, xlsx, xls, sas7bdat, xpt, dta or sav "
        "(default: detected)"
    )
    encoding: str | None = key("of a text file (default: detected)")
    delimiter: str | None = key("of a CSV file (default: detected)")
    decimal: str | None = key("the decimal mark of a CSV file (default: detected)")
    header_row: int | None = key("the line that holds the column names (default: detected)")
    sheet: str | None = key("of a workbook")
    codes: str | None = key("a long table of (patient, code, value)")
    codes_patient: str | None = key("its patient column (default: named as id)")
    codes_code: str = key("its code column", "code")
    codes_value: str | None = key("its value column (default: each row counts 1)")
    code_names: str | None = key("a table whose first two columns are a code and its name")
