"""How every page and summary writes a number, and makes users' text safe to print."""

import math
import re
from typing import Any

_MINUS = "\N{MINUS SIGN}"


_SPACE = "\N{NO-BREAK SPACE}"


def number(value: float, precision: float | None = None) -> str:
    """To three digits; or as far as the second digit of `precision`, such as a standard error."""
    reference, digits = (abs(value), 3) if not precision else (precision, 2)
    if not 0 < reference < math.inf:
        return f"{value:g}"
    decimals = max(0, digits - 1 - math.floor(math.log10(reference)))
    text = f"{value:z,.{decimals}f}" if decimals < 8 and abs(value) < 1e10 else f"{value:.2e}"
    return text.replace("-", _MINUS)


def plain(text: str) -> str:
    """For a terminal, where a program may read the numbers."""
    return text.replace(_MINUS, "-").replace(_SPACE, " ")


def limits(row: Any) -> str:
    return f"{number(row.lower, row.se)} to {number(row.upper, row.se)}"


def interval(row: Any) -> str:
    return f"{number(row.estimate, row.se)} ({limits(row)})"


def p_value(p: float, name: str = "") -> str:
    if p < 0.001:
        return f"{name}{_SPACE}<{_SPACE}0.001".strip()
    return f"{name}{_SPACE}={_SPACE}{p:#.2g}" if name else f"{p:#.2g}"


def level(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"


def gain_or_loss(gain: Any, against: str) -> str:
    """The end of a sentence, from a row with estimate, se, lower and upper."""
    if not gain.se:
        return f"is the same as {against}"
    doubt = ", which could be chance" if gain.lower <= 0 <= gain.upper else ""
    if gain.estimate >= 0:
        return f"gains {interval(gain)} over {against}{doubt}"
    loss, least, most = (number(-x, gain.se) for x in (gain.estimate, gain.upper, gain.lower))
    return f"loses {loss} ({least} to {most}) against {against}{doubt}"


# Every control character but the line break, and the marks that reverse the writing direction.
_CONTROL = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    """With escape codes spelt out, so that a label cannot recolour or rewrite the screen."""
    return _CONTROL.sub(lambda control: ascii(control[0])[1:-1], text)
