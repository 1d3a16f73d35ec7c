"""A policy's gain in words. A loss is called a loss."""

from typing import Any

from hits_spark.display.numbers import interval, number


def gain_or_loss(gain: Any, against: str) -> str:
    """The end of a sentence, from a row with estimate, se, lower and upper."""
    if not gain.se:
        return f"is the same as {against}"
    doubt = ", which could be chance" if gain.lower <= 0 <= gain.upper else ""
    if gain.estimate >= 0:
        return f"gains {interval(gain)} over {against}{doubt}"
    loss, least, most = (number(-x, gain.se) for x in (gain.estimate, gain.upper, gain.lower))
    return f"loses {loss} ({least} to {most}) against {against}{doubt}"
