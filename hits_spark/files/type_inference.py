"""What text cells mean. Both engines sort cells by these patterns, and so agree on every type.

The patterns use only what RE2 (Arrow) and Java (Spark) read alike.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto

from hits_spark.checks.finding import finding, warn
from hits_spark.errors import HITSError
from hits_spark.files.options import ReadOptions
from hits_spark.tables.labels import loose, quoted

SPACES = "".join(map(chr, range(0x21))) + "\u00a0"
MINUS = "\u2212"


class Kind(Enum):
    INTEGER = auto()
    PLAIN = auto()  # 1e5 or inf: a double with no decimal mark
    POINT_OR_THOUSANDS = auto()  # 1.234
    POINT = auto()
    COMMA_OR_THOUSANDS = auto()  # 1,234
    COMMA = auto()
    SPACED = auto()  # 1 234
    GROUPED_POINT = auto()  # 1,234.5
    GROUPED_COMMA = auto()  # 1.234,5
    UNCLEAR_AMOUNT = auto()  # 1.200 € or 1,234 kg: text, which a decimal comma reads otherwise
    TEXT = auto()


def _int64_digits() -> str:
    """The digits of 0 to 2^63 - 1, with no leading zero."""
    top = str(2**63 - 1)
    below = [
        rf"{top[:at]}[{int(at == 0)}-{int(digit) - 1}]\d{{{len(top) - at - 1}}}"
        for at, digit in enumerate(top)
        if digit != "0"
    ]
    return "|".join([r"0|[1-9]\d{0,17}", *below, top])


_SIGN = f"[-+{MINUS}]?"
_WHOLE = r"(?:0|[1-9]\d*)"
_EXPONENT = r"(?:[eE][-+]?\d+)"
_LEAD = r"[1-9]\d{0,2}"
_GAPS = "\u00a0\u202f'"

_UNSIGNED = {
    Kind.INTEGER: _int64_digits(),
    Kind.POINT_OR_THOUSANDS: rf"{_LEAD}\.\d{{3}}",
    Kind.POINT: rf"(?:{_WHOLE}\.\d*|\.\d+){_EXPONENT}?",
    Kind.COMMA_OR_THOUSANDS: rf"{_LEAD},\d{{3}}",
    Kind.COMMA: rf"{_WHOLE}?,\d+{_EXPONENT}?",
    Kind.PLAIN: rf"{_WHOLE}{_EXPONENT}|(?i:inf|infinity)",
    Kind.SPACED: rf"{_LEAD}(?:[{_GAPS}]\d{{3}})+",
    Kind.GROUPED_POINT: rf"{_LEAD}(?:[,{_GAPS}]\d{{3}})+(?:\.\d+)?",
    Kind.GROUPED_COMMA: rf"{_LEAD}(?:[.{_GAPS}]\d{{3}})+(?:,\d+)?",
}
# The first pattern that a trimmed cell matches gives its kind; a cell that matches none is text.
PATTERNS = {kind: rf"^{_SIGN}(?:{digits})$" for kind, digits in _UNSIGNED.items()}
PATTERNS[Kind.INTEGER] += f"|^{-(2**63)}$"
PATTERNS[Kind.UNCLEAR_AMOUNT] = rf"^[^\w.,<>]{{0,3}}{_LEAD}(?:[.,]\d{{3}})+[^\d.,]{{0,12}}$"

CODE_SHAPED = r"^[1-9]\d\d(?:\.\d\d?)?$"
CodeShape = tuple[int, bool]
"""Of a cell that could be an ICD-9 code: its length, and whether it ends in 0."""

_EVIDENCE = {".": {Kind.POINT, Kind.GROUPED_POINT}, ",": {Kind.COMMA, Kind.GROUPED_COMMA}}
_EITHER = set(PATTERNS) - _EVIDENCE["."] - _EVIDENCE[","] - {Kind.UNCLEAR_AMOUNT}


@dataclass(frozen=True)
class Notation:
    """How one table writes its numbers."""

    decimal: str

    @property
    def kinds(self) -> set[Kind]:
        return _EITHER | _EVIDENCE[self.decimal]

    @property
    def respelt(self) -> set[Kind]:
        """What changes in a column of text, whose numbers are later read with a decimal point."""
        return self.kinds | {Kind.UNCLEAR_AMOUNT} if self.decimal == "," else set()

    @property
    def pattern(self) -> str:
        return "|".join(pattern for kind, pattern in PATTERNS.items() if kind in self.respelt)

    @property
    def replacements(self) -> dict[str, str]:
        """Applied in order, these turn a number into the spelling that a cast reads."""
        marks = {",": ""} if self.decimal == "." else {".": "", ",": "."}
        return marks | {MINUS: "-"} | dict.fromkeys(_GAPS, "")


@dataclass(frozen=True)
class Column:
    position: int
    name: str
    type: str  # int64, double or string
    respell: bool  # a text column with numbers in it, which get a decimal point


def plan_columns(
    source: object,
    names: Sequence[str],
    kinds: Sequence[set[Kind]],
    options: ReadOptions,
    delimiter: str | None,
) -> tuple[list[Column], Notation]:
    """Each column's type, from the kinds of its non-missing cells."""
    # An unnamed, empty column is what a delimiter at the end of each line leaves.
    kept = [at for at, name in enumerate(names) if name or kinds[at]]
    check_unique(source, {at: names[at] for at in kept})
    typed = {names[at]: kinds[at] for at in kept if not options.keeps_text(names[at])}
    likely = options.beside.decimal if options.beside else None
    notation = Notation(options.decimal or _decimal_mark(source, typed, delimiter, likely))

    def plan(at: int) -> Column:
        name, cell_kinds = names[at], kinds[at]
        if name not in typed:
            return Column(at, name, "string", False)
        if cell_kinds <= notation.kinds:
            return Column(at, name, "int64" if cell_kinds == {Kind.INTEGER} else "double", False)
        return Column(at, name, "string", bool(cell_kinds & notation.respelt))

    return [plan(at) for at in kept], notation


def warn_of_codes(source: object, shapes: Mapping[str, set[CodeShape]]) -> None:
    """A program writes a measurement with fixed decimals, or with no zero at the end."""

    def is_mixed(cells: set[CodeShape]) -> bool:
        return any(ends_in_zero and length > min(cells)[0] for length, ends_in_zero in cells)

    if names := [name for name, cells in shapes.items() if is_mixed(cells)]:
        warn(finding("written-like-codes", source=str(source), columns=quoted(names)))


def check_unique(source: object, names: dict[int, str]) -> None:
    """Names are not printed: where a file has no header, they are a patient's values."""
    first: dict[str, int] = {}
    for at, name in names.items():
        if first.setdefault(loose(name), at) != at:
            raise HITSError(
                f"Columns {first[loose(name)] + 1} and {at + 1} of {source} have duplicate names, "
                "ignoring case and spaces. Rename one, or pass --header-row if the names are "
                "on another line."
            )


def _decimal_mark(
    source: object, columns: dict[str, set[Kind]], delimiter: str | None, likely: str | None
) -> str:
    numeric = {name: kinds for name, kinds in columns.items() if Kind.TEXT not in kinds}

    def holding(kinds: set[Kind], among: dict[str, set[Kind]]) -> str | None:
        return next((repr(name) for name, cell_kinds in among.items() if cell_kinds & kinds), None)

    # Columns of numbers decide. Between commas, `1,2` among text is more likely a list.
    for among in [numeric] if delimiter == "," else [numeric, columns]:
        point, comma = holding(_EVIDENCE["."], among), holding(_EVIDENCE[","], among)
        if delimiter == ",":
            point = point or holding({Kind.POINT_OR_THOUSANDS}, among)
        elif point and comma:
            raise HITSError(
                f"{source} has decimal points in column {point} and decimal commas in column "
                f"{comma}. Pass --decimal . or --decimal , and the others will stay text."
            )
        if point or comma:
            return "." if point else ","
    column = holding({Kind.COMMA_OR_THOUSANDS}, numeric)
    if delimiter == ";":
        column = column or holding({Kind.POINT_OR_THOUSANDS}, numeric)
        column = column or holding({Kind.UNCLEAR_AMOUNT}, columns)
    if column and not likely:
        raise HITSError(
            f"In column {column} of {source}, a mark before three digits may be a decimal mark "
            "or separate thousands. Pass --decimal . or --decimal , to say which is the decimal."
        )
    return likely or "."
