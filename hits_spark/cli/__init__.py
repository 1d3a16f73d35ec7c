"""The `hits` command. Nothing heavy is imported until a subcommand runs."""

import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from hits_spark.cli.arguments import as_flag, parse
from hits_spark.cli.console import progress, quiet_libraries, spark_failures_explained
from hits_spark.display.text import printable
from hits_spark.errors import HITSError


def main(argv: Sequence[str] | None = None) -> int:
    """Run the subcommand in `argv`, and return the exit status: 2 for a user's error."""
    os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a label that the locale cannot spell
    try:
        command, config = parse(sys.argv[1:] if argv is None else argv)
        from hits_spark.mlflow.store import using_registry

        with (
            progress(as_flag),
            quiet_libraries(),
            spark_failures_explained(),
            using_registry(config.registry_uri),
        ):
            module, function = command.handler.split(":")
            getattr(import_module(f"{__name__}.{module}"), function)(config)
    except HITSError as error:
        _tell(str(error), error)
        return 2
    except KeyboardInterrupt as error:
        _tell("Interrupted.", error)
        return 130
    return 0


def _tell(message: str, error: BaseException) -> None:
    print("hits:", *map(printable, [message, *getattr(error, "__notes__", ())]), file=sys.stderr)


def task(argv: Sequence[str] | None = None) -> None:
    """Run `argv` for a job runner that ignores return values, and takes any exit for a failure."""
    if status := main(argv):
        sys.exit(status)
