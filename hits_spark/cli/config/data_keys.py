"""The keys that say which table to read, and how."""

from typing import Any

from hits_spark.cli.config.cohort_section import with_cohort_defaults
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
    cohort: dict[str, Any] | None = key(
        "builds the table from dated events, in place of data: see cohorts.md", yaml_only=True
    )
    at: str | None = key("take data as dated events, and its untreated patients on this date")

    def __init__(self, **given: Any) -> None:
        super().__init__(**with_cohort_defaults(given))
