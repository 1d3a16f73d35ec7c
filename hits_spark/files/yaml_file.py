"""Read a study's YAML file."""

from collections import Counter
from pathlib import Path
from typing import Any, ClassVar

import yaml

from hits_spark.errors import HITSError
from hits_spark.files import limits


class _TextLoader(yaml.SafeLoader):
    """Keeps scalars as written: YAML would make false of `No`, and 5 of `00005`."""

    yaml_implicit_resolvers: ClassVar[Any] = {  # type: ignore[misc]
        first: [(tag, pattern) for tag, pattern in resolvers if tag.endswith(":null")]
        for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }

    def __init__(self, stream: bytes) -> None:
        super().__init__(stream)
        self._depth = 0
        self._values = 0  # so far, with each alias counted as all that it stands for
        self._values_in: dict[Any, int] = {}

    def compose_node(self, parent: Any, index: Any) -> Any:
        if self._depth > limits.NESTING:
            raise limits.too_deep("The YAML file")
        is_alias, before = self.check_event(yaml.AliasEvent), self._values
        self._depth += 1
        node = super().compose_node(parent, index)
        self._depth -= 1
        # An alias to a node that is not yet finished contains itself.
        self._values += self._values_in.get(node, limits.YAML_BYTES) if is_alias else 1
        if self._values > limits.YAML_BYTES:
            raise HITSError("The YAML file's aliases expand beyond the limit. Write values out.")
        self._values_in[node] = self._values - before
        return node

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        names = Counter(key.value for key, _ in node.value if isinstance(key, yaml.ScalarNode))
        if repeated := [name for name, count in names.items() if count > 1]:
            raise HITSError(f"`{repeated[0]}` is given twice in the YAML file. Keep one.")
        return super().construct_mapping(node, deep)


def read_yaml(path: Path) -> dict[str, Any]:
    content = _parsed(path, _bytes_of(path))
    if not isinstance(content, dict):
        raise HITSError(
            f"{path} must be a YAML file of `key: value` lines. For a table, use --data."
        )
    return {
        str(name).replace("-", "_"): value for name, value in content.items() if value is not None
    }


def _bytes_of(path: Path) -> bytes:
    try:
        with path.open("rb") as stream:
            text = stream.read(limits.YAML_BYTES + 1)
    except OSError as error:
        raise HITSError(f"Cannot read {path}: {error.strerror}.") from None
    if len(text) > limits.YAML_BYTES:
        raise HITSError(
            f"{path} is over {limits.YAML_BYTES // limits.MIB} MiB, the limit for a YAML file. "
            "For a table, use --data."
        )
    return text


def _parsed(path: Path, text: bytes) -> Any:
    try:
        return yaml.load(text, _TextLoader)
    except HITSError:
        raise
    except yaml.reader.ReaderError:
        raise HITSError(f"Cannot decode {path}. Save it as UTF-8.") from None
    except yaml.MarkedYAMLError as error:
        line = f" at line {error.problem_mark.line + 1}" if error.problem_mark else ""
        pasted = " Retype its no-break spaces." if "\xa0".encode() in text else ""
        raise HITSError(f"{path} is not valid YAML{line}: {error.problem}.{pasted}") from None
    except (ValueError, LookupError, AttributeError, TypeError):
        raise HITSError(f"{path} has a value that does not fit its `!!` tag. Remove it.") from None
