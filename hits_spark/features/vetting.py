"""Whether a column is what its type suggests, and what to do if it is not."""

from dataclasses import dataclass

from hits_spark.core.aggregates.totals import Totals
from hits_spark.display.disclosure import SMALLEST_SHOWN
from hits_spark.features.disguises import disguise
from hits_spark.features.problems import Problems
from hits_spark.features.rules import Rules
from hits_spark.tables.labels import MOST_LEVELS

_MOST_LEVELS_UNASKED = 20  # of a column that holds numbers too
_CURES = {
    "rows": "row numbers. `exclude` it",
    "ids": "ids or row numbers. Name it as `id`, or `exclude` it",
    "dates": "dates. Turn it into an age or a duration, or `exclude` it",
    "codes": "codes, such as diagnoses. List it in `categorical`",
}


@dataclass(frozen=True)
class Vetting:
    rules: Rules
    profile: Totals
    problems: Problems
    dropped: dict[str, str]

    def set_aside(self, name: str, reason: str, advice: str) -> None:
        self.dropped[name] = reason
        if self.rules.features is None:
            self.problems.warnings.append(
                f"Column {name!r} is not used: {reason}. {advice}, or `exclude` it."
            )
        else:
            self.problems.errors.append(
                f"Cannot use {name!r}: {reason}. {advice}, or take it out of `features`."
            )

    def measures(self, name: str, missing: float) -> bool:
        """Whether to use a column of numbers."""
        rules, patients = self.rules, self.profile["profiled"]
        if missing == patients:
            self._warn_of_emptiness(name)
        if name in rules.numeric or name in rules.log or name in rules.log1p:
            return True
        seems = disguise(name, self.profile, patients, patients - missing)
        if seems == "rows" and rules.features is None:
            self.set_aside(name, "it numbers the rows", "List it in `numeric` if it is a measure")
            return False
        if seems is not None:
            self.problems.warnings.append(
                f"Column {name!r} is used as a measurement, but seems to hold {_CURES[seems]}; or "
                "list it in `numeric` if it is one."
            )
        return True

    def reading_of(self, name: str) -> str | None:
        """Whether a column of text holds "numbers" or "levels", or is of no use."""
        shapes, counts = self.profile["shapes", name], self.profile["levels", name].counts
        filled, distinct = shapes.total(), MOST_LEVELS if counts is None else len(counts)
        like_id = counts is None or distinct > max(10, filled / 2)
        if not filled:
            self._warn_of_emptiness(name)
        if 0 < shapes["total"] < SMALLEST_SHOWN:
            self.problems.warnings.append(
                f"Column {name!r} has a word such as 'Total' in {shapes['total']} row(s), which "
                "may be totals and not patients. Remove them, or leave them out with `where`."
            )
        if 2 * shapes["date"] > filled:
            self.set_aside(name, "it holds dates", "Turn it into a number")
            return None
        codes = shapes["code"] + shapes["padded"]
        strays = filled - shapes["number"] - shapes["limit"] - codes
        if shapes["number"] and not codes and strays <= max(1, 0.05 * filled):
            return "numbers"
        if not (like_id and shapes["padded"]) and (mixture := self._mixture(name, distinct)):
            if distinct > _MOST_LEVELS_UNASKED:
                self.problems.errors.append(mixture)
                return None
            if shapes["comma"]:
                self.problems.warnings.append(mixture)
        if like_id:
            reason = "nearly every row has its own value, like an id"
            self.set_aside(name, reason, "List it in `categorical` if it is one")
            return None
        return "levels"

    def _mixture(self, name: str, distinct: int) -> str | None:
        """Why a column that is largely numbers cannot be read as numbers."""
        shapes, words = self.profile["shapes", name], self.profile["words", name]
        filled, numbers = shapes.total(), shapes["number"]
        if shapes["comma"] and 2 * (shapes["comma"] + numbers) > filled:
            return (
                f"Column {name!r} seems to hold numbers with a decimal comma. Write them with a "
                "point (for a file, pass --decimal ,), or list it in `categorical`."
            )
        if shapes["amount"] > shapes["word"] and 2 * (shapes["amount"] + numbers) > filled:
            return (
                f"Column {name!r} holds numbers in different units, or with and without one. "
                "Convert them to one unit, state it in `units`, or list it in `categorical`."
            )
        few_words = words.counts is not None and 0 < len(words.counts) <= 5
        if few_words and not shapes["code"] and numbers and distinct > _MOST_LEVELS_UNASKED:
            return (
                f"Column {name!r} mixes {numbers:,} numbers with words: {words.describe()}. List "
                "the words that mean unknown in `missing_values`, or the column in `categorical`, "
                "`numeric` or `exclude`."
            )
        if numbers and 2 * (numbers + shapes["padded"] + shapes["limit"]) >= filled:
            return (
                f"Column {name!r} mixes {numbers:,} numbers with {filled - numbers:,} codes or "
                "words. List it in `categorical` if it holds codes, in `numeric` if it holds "
                "measurements, or in `exclude`."
            )
        return None

    def _warn_of_emptiness(self, name: str) -> None:
        self.problems.warnings.append(
            f"Column {name!r} has no value for any patient, so nothing is adjusted for it. Fill "
            "it, or `exclude` it."
        )
