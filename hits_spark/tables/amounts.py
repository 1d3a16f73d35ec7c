"""Numbers as people write them: `$1,200`, `(35.50)`, `45%` and `72 kg`."""

import re
import unicodedata

_LONGEST = 80
_SIGNS = "$\u00a2-\u00a5\u20a0-\u20bf"
_CODES = "USD|EUR|GBP|CHF|CAD|AUD|JPY|CNY|INR|SEK|NOK|DKK|PLN"
_CURRENCY = rf"[A-Z]{{0,2}}[{_SIGNS}]|{_CODES}"
_GAPS = ", '\u2019"
_DIGITS = (
    rf"(?:[1-9][0-9]{{0,2}}(?:[{_GAPS}][0-9]{{3}})+|[0-9]+)(?:\.[0-9]*)?(?:[eE][-+]?[0-9]+)?"
    r"|\.[0-9]+"
)
_DECIMAL_COMMA = r"(?:[1-9][0-9]{0,2}(?:[. ][0-9]{3})+|[0-9]+),[0-9]+"
# One word, or two as in `mm Hg`. It may go on as `mL/min/1.73m2` does.
_UNIT = rf"[%\u2030{_SIGNS}]|(?:[^\W\d_]|[\u00b0/])[\w/^.*%]{{0,19}}(?: (?:Hg|H2O|[CF]|m2|old))?"
_AMOUNT = re.compile(
    rf"(?P<open>\()?(?P<sign>[-+])? ?(?P<currency>{_CURRENCY})? ?(?P<inner>[-+(])?"
    rf"(?:(?P<digits>{_DIGITS})|(?P<comma>{_DECIMAL_COMMA}))"
    rf"(?P<close>\))?(?P<gap> )?(?P<unit>{_UNIT})?(?P<last>\))?"
)
# Ordinals, times of day, dates, and what only follows a number in a label or a code.
_NO_UNIT = re.compile(r"st|nd|rd|th|[ap]m|/\d.*|[a-z]{1,3}\d{2,}.*|[xX]\d+|_.*")


def split_amount(text: str) -> tuple[float, str] | None:
    """The number and its unit, which may be "", "%" or a currency; or None for any other text.

    Brackets make a number negative. `45%` is 45. A comma separates thousands if it can, and is
    otherwise a decimal mark only beside a unit: a bare `1,5` may be a list.
    """
    if len(text) > _LONGEST:
        return None
    parts = _AMOUNT.fullmatch(" ".join(text.replace("\u2212", "-").split()))
    if parts is None or (parts["currency"] and parts["unit"]):
        return None
    marks = "".join(parts[name] or "" for name in ("open", "sign", "inner", "close", "last"))
    unit = parts["unit"] or ""
    like_a_code = len(unit) == 1 and unit.isalpha() and unit not in "gmhdsLy" and not parts["gap"]
    if marks not in ("", "+", "-", "()") or like_a_code or _NO_UNIT.fullmatch(unit.lower()):
        return None
    if parts["digits"]:
        value = float(re.sub(f"[{_GAPS}]", "", parts["digits"]))
    elif unit or parts["currency"]:
        value = float(re.sub("[. ]", "", parts["comma"]).replace(",", "."))
    else:
        return None
    unit = unicodedata.normalize("NFKC", parts["currency"] or unit)
    return -value if marks in ("-", "()") else value, unit


def is_currency(unit: str) -> bool:
    return re.fullmatch(_CURRENCY, unit) is not None
