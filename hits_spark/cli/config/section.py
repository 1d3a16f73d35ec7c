"""What a section of keys is made of."""

from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field
from pydantic.fields import FieldInfo

from hits_spark.descriptions import OPTIONS


def split(value: Any) -> Any:
    if isinstance(value, str):
        return [item.strip() for item in value.split(",")] if value else []
    return value


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def key(description: str | None, default: Any = None, **flag: Any) -> Any:
    """`flag` may hold off="name" for a switch's opposite, repeat=True, or yaml_only=True."""
    return Field(default, description=description, json_schema_extra=flag)


def shared_key(default: Any = None, **flag: Any) -> Any:
    """A key that is also an argument in Python, and is described in `descriptions`."""
    return key(None, default, **flag)


def description_of(name: str, field: FieldInfo) -> str:
    return field.description or OPTIONS[name]


Names = Annotated[list[str], BeforeValidator(split)]


Labels = Annotated[list[str], BeforeValidator(_listed)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, protected_namespaces=())
