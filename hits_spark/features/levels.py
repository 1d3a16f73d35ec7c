"""Which of a category's levels a label is, whatever type or engine it came through."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hits_spark.core.arrays import Array
from hits_spark.features.encoding_options import EncodingOptions
from hits_spark.tables.batch import Batch
from hits_spark.tables.labels import is_missing, is_plain_number, label_of, level_key, value_key

UNSEEN, ABSENT = -1, -2
_MOST_DECIMALS = 18
# `NA` stays missing even where `Na` is a level.
_NEVER_LEVELS = ("na", "nan", "null", "n/a")


def digest(column: str, key: str) -> str:
    return hashlib.blake2b(f"{column}={key}".encode(), digest_size=4).hexdigest()


@dataclass(frozen=True, eq=False)
class LevelIndex:
    column: str
    levels: Sequence[str]
    rare: frozenset[str]  # digests; these levels share the place after the last

    def places(self, batch: Batch, rules: EncodingOptions) -> Array:
        """Each row's level, or UNSEEN, or ABSENT for a missing value."""
        typed = self.column in batch.selection.numeric_labels
        unknown = rules.missing_keys(self.column)

        def place(label: str) -> int:
            return ABSENT if unknown and value_key(label) in unknown else self._place(label, typed)

        return batch.labels(self.column).map(place, int)

    def _place(self, label: str, typed: bool) -> int:
        # A level comes before a missing mark: a saved model may have `.` as one.
        key = level_key(label)
        if not (is_missing(label) and key in _NEVER_LEVELS):
            if key in self._exact:
                return self._exact[key]
            if digest(self.column, key) in self.rare:
                return len(self.levels)
        if is_missing(label) or is_missing(key):
            return ABSENT
        # As text, 250.1 and 250.10 are two codes. A typed number has no spelling of its own.
        if is_plain_number(key) and not typed and self._like_codes:
            return UNSEEN
        value = value_key(key)
        if value in self._by_value:
            return self._by_value[value]
        pooled = any(digest(self.column, spelling) in self.rare for spelling in _spellings(value))
        return len(self.levels) if pooled else UNSEEN

    @cached_property
    def _exact(self) -> dict[str, int]:
        return {level_key(level): place for place, level in enumerate(self.levels)}

    @cached_property
    def _by_value(self) -> dict[str, int]:
        """A value that several levels share is none of them."""
        places: dict[str, int] = {}
        for place, level in enumerate(self.levels):
            for value in {value_key(level), *_rounded(level)}:
                places[value] = UNSEEN if value in places else place
        return places

    @cached_property
    def _like_codes(self) -> bool:
        """Not so if the levels are whole numbers, or are padded to one number of decimals."""
        decimals = {level.partition(".")[2] for level in self.levels if is_plain_number(level)}
        padded = len(set(map(len, decimals))) == 1 and any(part[-1:] == "0" for part in decimals)
        return not padded and any(part.strip("0") for part in decimals)


def _rounded(level: str) -> Iterator[str]:
    """What a number turns into where pandas or MLflow widens its column to doubles."""
    if is_plain_number(level):
        number = float(level_key(level))
        yield label_of(number)
        if abs(number) < 2**24:
            yield label_of(float(np.float32(number)))


def _spellings(value: str) -> Iterator[str]:
    """The keys under which a rare level of this value may have been digested."""
    yield value
    if is_plain_number(value):
        stem = value if "." in value else f"{value}."
        yield from (stem + "0" * zeros for zeros in range(1, _MOST_DECIMALS + 1))
    elif value[4:5] == "-":
        day, _, time = value.partition(" ")
        clock, _, fraction = (time or "00:00:00").partition(".")
        for digits in (0, 3, 6, 9):
            tail = f".{fraction.ljust(digits, '0')}" if digits else ""
            yield from (
                f"{day}t{clock}{tail}",
                f"{day} {clock}{tail}",
                f"{day} {clock}{tail}+00:00",
            )
