"""From the command line and a YAML file to a `Config`."""

import argparse
from collections.abc import Sequence
from dataclasses import Field, dataclass
from pathlib import Path
from typing import Any

from hits_spark.checks.finding import as_argument
from hits_spark.cli.config import (
    KEYS,
    Comparing,
    Config,
    Data,
    Nightly,
    Ruling,
    Running,
    Saved,
    SavedRule,
    Simulation,
    Writing,
    by_title,
    has_flag,
    shown_default,
)
from hits_spark.files.yaml_file import read_yaml
from hits_spark.options.calls import (
    Averaging,
    Deciding,
    DisplayNames,
    EvaluationOptions,
    FileOptions,
    MinCount,
    ReportOptions,
    RuleOptions,
    ScoreOptions,
)
from hits_spark.options.declaration import members_of
from hits_spark.options.study import STUDY, EventIs
from hits_spark.version import __version__


@dataclass(frozen=True)
class Command:
    summary: str
    handler: str  # module:function, imported only when it is run
    sections: Sequence[type]


_PURPOSE = "Individual treatment effects with honest intervals, on Spark or in process."
_TABLE = (Data, FileOptions)
_FIT = (*_TABLE, *STUDY, Comparing, Averaging, DisplayNames, ReportOptions, Ruling, RuleOptions)
_RUN = (*_TABLE, *STUDY, Comparing, ScoreOptions, Writing, *_FIT)
_OF_A_MODEL = (Saved, EventIs, *_TABLE, Comparing, Deciding)
COMMANDS = {
    "cohort": Command(
        "build the table of patients from dated events, as a YAML file's cohort section says",
        "cohort_job:cohort",
        (*_TABLE, MinCount),
    ),
    "run": Command("fit a cohort, and score every patient in it", "study_job:run", _RUN),
    "check": Command(
        "show what a fit would make of a table, and every problem in it", "check:check", _RUN
    ),
    "fit": Command("fit a cohort", "study_job:fit", _FIT),
    "score": Command(
        "score patients with a saved model",
        "jobs:score",
        (*_OF_A_MODEL, ScoreOptions, Writing, Nightly),
    ),
    "report": Command(
        "write the report of a saved model", "jobs:report", (*_OF_A_MODEL, ReportOptions)
    ),
    "evaluate": Command(
        "check a model's effects on patients that it has not seen",
        "jobs:evaluate",
        (*_OF_A_MODEL, *STUDY, EvaluationOptions, SavedRule, Ruling, RuleOptions, MinCount),
    ),
    "rule": Command(
        "learn a short rule for whom to give which arm",
        "jobs:rule",
        (*_OF_A_MODEL, Ruling, RuleOptions),
    ),
    "simulate": Command(
        "measure coverage where the truth is known", "simulate:simulate", (Simulation,)
    ),
}


def parse(argv: Sequence[str]) -> tuple[Command, Config]:
    flags = vars(_parser().parse_args(argv))
    command, path = COMMANDS[flags.pop("command")], flags.pop("config", None)
    return command, Config.of((read_yaml(Path(path)) if path else {}) | flags)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="hits", description=_PURPOSE)
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    for name, command in COMMANDS.items():
        subparser = commands.add_parser(
            name,
            help=command.summary,
            description=f"{command.summary.capitalize()}. Lists are comma-separated.",
            usage="%(prog)s [config.yaml] [options]",
            argument_default=argparse.SUPPRESS,
            allow_abbrev=False,
        )
        subparser.add_argument("config", nargs="?", help="a YAML file, which the flags override")
        for title, keys in by_title([*command.sections, Running]).items():
            group = subparser.add_argument_group(title)
            for key in filter(has_flag, keys):
                _add_flag(group, key)
    return parser


def _add_flag(group: Any, key: Field[Any]) -> None:
    flag, meaning = as_flag(key.name), key.metadata["meaning"]
    if bool in members_of(key.type):
        group.add_argument(flag, action="store_true", help=meaning)
        shown = None if "off" in key.metadata else argparse.SUPPRESS
        group.add_argument(
            as_flag(key.name, "False"), action="store_false", dest=key.name, help=shown
        )
    else:
        default = shown_default(key) and f" (default: {shown_default(key)})"
        action = "append" if key.metadata.get("repeat") else "store"
        group.add_argument(flag, action=action, metavar="X", help=meaning + default)


def as_flag(name: str, value: str | None = None) -> str:
    """How the command spells an option, from its name and its value in Python."""
    if name not in KEYS:
        return as_argument(name, value)
    if not has_flag(KEYS[name]):
        return f"the YAML key `{name}`"
    flag = name.replace("_", "-")
    if value == "False":
        return "--" + KEYS[name].metadata.get("off", f"no-{flag}")
    return f"--{flag}" if value in (None, "True") else f"--{flag} " + str(value).strip("'")
