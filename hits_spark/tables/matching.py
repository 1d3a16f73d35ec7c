"""How the ids of a long table are matched to patients, and what is said of the result.

A whole number is one id however it is written: 7, 007, 7.0 or 7e+00. But if the table of patients
itself has two spellings of one number, they are two patients, and ids match only as written.
"""

import logging
import re
import warnings
from dataclasses import dataclass
from decimal import Decimal

from hits_spark.errors import HITSError, HITSWarning

log = logging.getLogger("hits_spark")

# Python and Java read these patterns alike. The second is as R, Excel and Java write numbers.
WHOLE_NUMBER = r"^[+]?0*([1-9][0-9]*|0)([.]0*)?$"
WITH_EXPONENT = r"^[0-9](([.][0-9]+)?[eE][+]|[.][0-9]+E)[0-2]?[0-9]$"
_WHOLE_NUMBER, _WITH_EXPONENT = re.compile(WHOLE_NUMBER), re.compile(WITH_EXPONENT)
_FEW = 0.5


def id_key(text: str) -> str:
    if whole := _WHOLE_NUMBER.match(text):
        return whole[1]
    if _WITH_EXPONENT.match(text) and (number := Decimal(text)) == int(number):
        return str(int(number))
    return text


def require_exact(column: str, largest: float, *, single: bool) -> None:
    """For a column of floating-point ids."""
    if largest > 2 ** (24 if single else 53):
        raise HITSError(
            f"Column {column!r} holds ids as floating-point numbers too large to keep every digit, "
            "so codes could go to the wrong patient. Read it as text or as integers."
        )


@dataclass(frozen=True)
class Matches:
    patients: int
    rows: int  # of the long table
    matched_patients: int
    matched_rows: int
    ambiguous: int  # ids of patients that the long table writes in several ways

    def report(self, id: str, patient: str) -> None:
        counts = (
            f"{self.matched_rows:,} of {self.rows:,} rows of codes matched a patient, and "
            f"{self.matched_patients:,} of {self.patients:,} patients have a code"
        )
        advice = f"Check that {id!r} of the patients and {patient!r} of the codes are the same ids."
        if self.ambiguous:
            raise HITSError(
                f"Column {patient!r} of the codes writes {self.ambiguous:,} id(s) in several ways, "
                "as 7 and 007, which may be one patient or two. Write each id in one way, or drop "
                "the rows of other patients."
            )
        if self.rows and self.patients and not self.matched_rows:
            raise HITSError(f"No code matches a patient: {counts}. {advice}")
        log.info("%s", counts)
        # Patients with no codes are usual, and so are codes of other patients, but not both.
        few_rows = self.matched_rows <= _FEW * self.rows
        if few_rows and self.matched_patients < _FEW * self.patients:
            warnings.warn(f"Only {counts}. {advice}", HITSWarning, stacklevel=3)
