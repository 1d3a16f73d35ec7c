"""Users' text, made safe to print."""

import re

# Every control character but the line break, and the marks that reverse the writing direction.
_CONTROL = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    """With escape codes spelt out, so that a label cannot recolour or rewrite the screen."""
    return _CONTROL.sub(lambda control: ascii(control[0])[1:-1], text)
