"""A `cohort:` section stands for `data`, and gives the study's roles their defaults."""

from typing import Any

from hits_spark.cli.config.section import split
from hits_spark.errors import HITSError

_OF_THE_ARMS = ("treated", "control", "arms")
_JOINED = ("exclude", "log1p")


def with_cohort_defaults(given: dict[str, Any]) -> dict[str, Any]:
    if given.get("cohort") is None:
        return given
    from hits_spark.cohorts.definition import Definition  # `hits --help` does not wait for it

    if not isinstance(given["cohort"], dict):
        raise HITSError(
            "`cohort` is a section, with `source`, `arms` and `outcome` indented in it."
        )
    options = {str(name).replace("-", "_"): value for name, value in given["cohort"].items()}
    source = options.pop("source", None)
    if source is None and given.get("data") is None:
        raise HITSError("The `cohort` section needs a `source`: the folder or schema of records.")
    if given.get("codes") is not None:
        raise HITSError("A `cohort` counts its own codes, so leave `codes` out.")
    defaults = Definition.of(options).study(given.get("horizon")) | {"data": source}
    if any(name in given for name in _OF_THE_ARMS):
        defaults = {name: value for name, value in defaults.items() if name not in _OF_THE_ARMS}
    lists = {name: split(given.get(name, [])) for name in _JOINED}
    joined = {name: [*defaults[name], *more] for name, more in lists.items() if type(more) is list}
    return defaults | given | joined | {"cohort": options}
