"""How an option is declared and checked."""

from collections.abc import Mapping
from dataclasses import Field, dataclass, field, fields
from types import NoneType, UnionType
from typing import Any, Literal, TypeVar, Union, get_args, get_origin

from hits_spark.errors import HITSError, require_choice, require_number

Part = TypeVar("Part", bound="Options")


def option(meaning: str, default: Any = None, **traits: Any) -> Any:
    """A field. Its type says which choices it takes, and `within=(low, high)` which numbers.

    For the command, `repeat=True` makes a flag that is given once for each value, and `off` names
    a switch's opposite.
    """
    metadata = {"meaning": meaning, **traits}
    if isinstance(default, dict):
        return field(default_factory=default.copy, metadata=metadata)
    return field(default=default, metadata=metadata)


def options_of(*records: Any) -> dict[str, Field[Any]]:
    return {f.name: f for record in records for f in fields(record) if "meaning" in f.metadata}


def default_of(declared: Field[Any]) -> Any:
    factory: Any = declared.default_factory
    return factory() if callable(factory) else declared.default


def members_of(annotation: Any) -> tuple[Any, ...]:
    return get_args(annotation) if get_origin(annotation) in (Union, UnionType) else (annotation,)


class Assumed:
    """Marks a default that equals its value, but is known not to have been stated."""


class AssumedText(Assumed, str):
    pass


class AssumedTruth(Assumed, int):
    def __repr__(self) -> str:
        return repr(bool(self))


@dataclass(frozen=True, kw_only=True)
class Options:
    def __post_init__(self) -> None:
        for name, declared in options_of(self).items():
            check(declared, getattr(self, name))

    @classmethod
    def require(cls, **values: Any) -> None:
        """Refuse what is no value of these options."""
        cls(**values)

    def part(self, kind: type[Part], **changes: Any) -> Part:
        """Those of these options that `kind` takes."""
        shared = options_of(kind).keys() & options_of(self).keys()
        return kind(**{name: getattr(self, name) for name in shared} | changes)


def check(declared: Field[Any], value: Any) -> None:
    name, kinds, within = declared.name, members_of(declared.type), declared.metadata.get("within")
    choices = tuple(c for kind in kinds if get_origin(kind) is Literal for c in get_args(kind))
    if value is None and (NoneType in kinds or bool in kinds):
        return
    if bool in kinds and value not in (True, False):
        raise HITSError(f"{name} must be True or False, not {value!r}.")
    if choices and (isinstance(value, str) or not within):
        require_choice(name, value, choices, "or a number" if within else "")
    elif within and not (isinstance(value, str) and str in kinds):
        for each in value.values() if isinstance(value, Mapping) and kinds[1:] else [value]:
            require_number(name, each, *within)
