"""What both engines offer: typed columns, passes that add up, and new columns row by row."""

import difflib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from typing import Any, Protocol

from hits_spark.core.aggregates.cohort import Totals
from hits_spark.core.arrays import Array
from hits_spark.errors import HITSError
from hits_spark.tables.batch import Batch, Selection
from hits_spark.tables.labels import loose, name_matches, quoted


class Kind(Enum):
    NUMBER = "number"
    BOOLEAN = "boolean"
    TEXT = "text"
    CATEGORY = "category"
    VECTOR = "array"
    CODES = "map of codes"
    DATE = "date"
    OTHER = "nested or binary value"


_SCALARS = (Kind.NUMBER, Kind.BOOLEAN, Kind.TEXT, Kind.CATEGORY)
_TEXTUAL = (Kind.TEXT, Kind.CATEGORY)
_TYPED = (Kind.NUMBER, Kind.DATE)  # each engine writes these out in its own way


class Dispensable(str):
    """The name of a column that is read if the table has it, and is not missed if it has not."""


@dataclass(frozen=True, eq=False)
class Schema:
    names: list[str]
    kinds: list[Kind]

    def position(self, name: str) -> int:
        """By exact name, or else ignoring case and stray spaces."""
        matches = self._exact.get(name) or self._loose.get(loose(name), [])
        if len(matches) > 1:
            raise HITSError(f"The table has {len(matches)} columns named {name!r}. Rename them.")
        if not matches:
            near = difflib.get_close_matches(name, self.names, 3)
            hint = f"Did you mean {quoted(near)}?" if near else f"It has {quoted(self.names)}."
            raise HITSError(f"The table has no column {name!r}. {hint}")
        return matches[0]

    def __contains__(self, name: str) -> bool:
        return loose(name) in self._loose

    def spelling(self, name: str) -> str:
        return self.names[self.position(name)]

    def matching(self, pattern: str) -> list[str]:
        """The column of this name, or else all that fit it as a pattern with * and ?."""
        if pattern in self or not {"*", "?"} & {*pattern}:
            return [self.spelling(pattern)]
        if names := [name for name in self.names if name_matches(pattern, name)]:
            return names
        raise HITSError(f"No column fits the pattern {pattern!r}. It has {quoted(self.names)}.")

    def kind(self, name: str) -> Kind:
        return self.kinds[self.position(name)]

    def select(
        self,
        *,
        numbers: Iterable[str] = (),
        labels: Iterable[str] = (),
        vectors: Iterable[str] = (),
    ) -> Selection:
        """Plan how to fetch columns. A text column that is wanted as numbers travels as text."""
        as_numbers = self._kinds(numbers, _SCALARS, "numbers")
        as_labels = self._kinds(labels, (*_SCALARS, Kind.DATE), "labels")
        as_labels |= {name: kind for name, kind in as_numbers.items() if kind in _TEXTUAL}
        # A column of nothing but nulls has no type of its own, and passes for text.
        as_vectors = self._kinds(vectors, (Kind.VECTOR, Kind.CODES, Kind.TEXT), "arrays or codes")
        return Selection(
            numbers=tuple(name for name, kind in as_numbers.items() if kind not in _TEXTUAL),
            labels=tuple(as_labels),
            numeric_labels=frozenset(name for name, kind in as_labels.items() if kind in _TYPED),
            vectors=tuple(as_vectors),
        )

    def require_free(self, names: Iterable[str]) -> None:
        if taken := [name for name in names if name in self]:
            raise HITSError(
                f"The table already has {quoted(taken)}. Drop these columns, or choose another "
                "`prefix` for the new ones."
            )

    def _kinds(
        self, names: Iterable[str], allowed: tuple[Kind, ...], wanted: str
    ) -> dict[str, Kind]:
        needed = (name for name in names if not isinstance(name, Dispensable) or name in self)
        kinds = {str(name): self.kind(name) for name in needed}
        for name, kind in kinds.items():
            if kind not in allowed:
                raise HITSError(
                    f"Column {name!r} must hold {wanted}, but its type is {kind.value}."
                )
        return kinds

    @cached_property
    def _exact(self) -> dict[str, list[int]]:
        return _positions(self.names)

    @cached_property
    def _loose(self) -> dict[str, list[int]]:
        return _positions(map(loose, self.names))


def _positions(names: Iterable[str]) -> dict[str, list[int]]:
    positions: dict[str, list[int]] = {}
    for position, name in enumerate(names):
        positions.setdefault(name, []).append(position)
    return positions


class Kernel(Protocol):
    """Computes new columns from a batch."""

    @property
    def outputs(self) -> Mapping[str, str]:
        """Each new column's type: "double", "string" or "boolean"."""

    def __call__(self, batch: Batch) -> Mapping[str, Array]: ...


@dataclass(frozen=True)
class OneColumn:
    """A kernel that adds one column. On Spark, `compute` must be picklable: no lambda."""

    name: str
    kind: str
    compute: Callable[[Batch], Array]

    @property
    def outputs(self) -> Mapping[str, str]:
        return {self.name: self.kind}

    def __call__(self, batch: Batch) -> Mapping[str, Array]:
        return {self.name: self.compute(batch)}


class Kept(Protocol):
    """Prepared batches, kept so that later passes need not read and encode the table again."""

    def total(self, step: Callable[[Any], Totals]) -> Totals:
        """Merge `step` over the prepared batches, which it must not alter."""

    def release(self) -> None: ...


class Table(Protocol):
    schema: Schema

    def total(
        self, selection: Selection, step: Callable[[Batch], Totals], *, together: str | None = None
    ) -> Totals:
        """Merge `step` over all batches. Rows with one label in `together` share a batch."""

    def keep(
        self, selection: Selection, prepare: Callable[[Batch], Any], together: str | None
    ) -> Kept | None:
        """What `prepare` makes of each batch, kept for several passes. None if it cannot be."""

    def with_columns(self, selection: Selection, kernel: Kernel) -> Any:
        """The frame with every row and column that it had, and the kernel's."""
