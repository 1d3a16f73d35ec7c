"""From the command line and a YAML file to a `Config`."""

import argparse
import difflib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

from pydantic import ValidationError

from hits_spark.cli.config import Config
from hits_spark.cli.config.causal_keys import Assigning, Averaging, Ruling
from hits_spark.cli.config.data_keys import Data
from hits_spark.cli.config.evaluation_keys import Evaluating
from hits_spark.cli.config.job_keys import Engine, Nightly, Output, Saved, Tracking, Writing
from hits_spark.cli.config.result_keys import (
    Deciding,
    Naming,
    Reporting,
    Scoring,
    Simulation,
    Tables,
)
from hits_spark.cli.config.section import Section, description_of
from hits_spark.cli.config.study_keys import Study
from hits_spark.errors import HITSError
from hits_spark.files.yaml_file import read_yaml
from hits_spark.version import __version__


@dataclass(frozen=True)
class Command:
    summary: str
    handler: str  # module:function, imported only when it is run
    sections: Sequence[type[Section]]


_PURPOSE = "Individual treatment effects with honest intervals, on Spark or in process."
_ALWAYS = (Output, Engine, Tracking)
_CAUSAL = (Assigning, Averaging, Ruling)
COMMANDS = {
    "cohort": Command(
        "build the table of patients from dated events, as a YAML file's cohort section says",
        "cohort_job:cohort",
        (Data, Reporting, *_ALWAYS),
    ),
    "run": Command(
        "fit a cohort, and score every patient in it",
        "study_job:run",
        (Data, Study, Tables, Scoring, Writing, Reporting, Naming, *_CAUSAL, *_ALWAYS),
    ),
    "check": Command(
        "show what a fit would make of a table, and every problem in it",
        "check:check",
        (Data, Study, Tables, Scoring, Writing, Reporting, Naming, *_CAUSAL, *_ALWAYS),
    ),
    "fit": Command(
        "fit a cohort", "study_job:fit", (Data, Study, Tables, Naming, *_CAUSAL, *_ALWAYS)
    ),
    "score": Command(
        "score patients with a saved model",
        "jobs:score",
        (Saved, Data, Scoring, Writing, Nightly, *_ALWAYS),
    ),
    "report": Command(
        "write the report of a saved model",
        "reporting:report",
        (Saved, Data, Tables, Deciding, Reporting, Naming, Assigning, *_ALWAYS),
    ),
    "evaluate": Command(
        "check a model's effects on patients that it has not seen",
        "evaluate:evaluate",
        (Saved, Data, Study, Evaluating, Assigning, Ruling, Deciding, Reporting, *_ALWAYS),
    ),
    "rule": Command(
        "learn a short rule for whom to give which arm",
        "rule_job:rule",
        (Saved, Data, Ruling, Assigning, Deciding, Naming, *_ALWAYS),
    ),
    "simulate": Command(
        "measure coverage where the truth is known", "simulate:simulate", (Simulation, *_ALWAYS)
    ),
}


def parse(argv: Sequence[str]) -> tuple[Command, Config]:
    flags = vars(_parser().parse_args(argv))
    command, path = COMMANDS[flags.pop("command")], flags.pop("config", None)
    try:
        return command, Config(**(read_yaml(Path(path)) if path else {}) | flags)
    except ValidationError as error:
        raise HITSError(_explain(error.errors()[0])) from None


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
        for section in command.sections:
            _add_flags(subparser.add_argument_group(section.__doc__), section)
    return parser


def _add_flags(group: Any, section: type[Section]) -> None:
    for name, field in section.model_fields.items():
        flag, extra = name.replace("_", "-"), dict(field.json_schema_extra or {})  # type: ignore[arg-type]
        if extra.get("yaml_only"):
            continue
        described = description_of(name, field)
        if bool in (field.annotation, *get_args(field.annotation)):
            off = extra.get("off", f"no-{flag}")
            group.add_argument(f"--{flag}", action="store_true", help=described)
            group.add_argument(
                f"--{off}",
                action="store_false",
                dest=name,
                help=None if "off" in extra else argparse.SUPPRESS,
            )
        else:
            default = "" if field.default in (None, []) else f" (default: {field.default})"
            action = "append" if extra.get("repeat") else "store"
            group.add_argument(
                f"--{flag}", action=action, metavar="X", help=f"{described}{default}"
            )


def _explain(error: Any) -> str:
    name = str(error["loc"][0])
    if error["type"] != "extra_forbidden":
        return f"`{name}`: {error['msg']}."
    near = difflib.get_close_matches(name, list(Config.model_fields), 1)
    return f"There is no key `{name}`. " + (f"Did you mean `{near[0]}`?" if near else "See --help.")
