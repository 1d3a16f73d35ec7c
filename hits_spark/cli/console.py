"""What the command says on standard error: progress, findings, and why Spark failed."""

import builtins
import logging
import os
import re
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.status import Status
from rich.text import Text

from hits_spark.checks.finding import SPELLING, Spelling, spelt
from hits_spark.display.text import printable
from hits_spark.errors import HITSError, HITSWarning
from hits_spark.spark import SHOW_ERRORS

log = logging.getLogger("hits_spark")

_MLFLOW_DEFAULTS = {
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
}
# Read only by a JVM that starts after this.
_SPARK_DEFAULTS = {
    "LOG4J_CONFIGURATION_FILE": str(Path(__file__).with_name("log4j2.properties")),
    "PYSPARK_SUBMIT_ARGS": "--conf spark.ui.showConsoleProgress=false pyspark-shell",
}


class _Steps(logging.Handler):
    """A line for each step, and on a terminal a spinner for the one that is running."""

    def __init__(self, status: Status) -> None:
        super().__init__()
        self._status, self._start = status, time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        message = printable(record.getMessage())
        if record.levelno >= logging.WARNING:
            message = f"Warning: {message}"
        else:
            self._status.update(Text(message))
        print(f"[{time.monotonic() - self._start:4.0f} s] {message}", file=sys.stderr)


@contextmanager
def progress(spelling: Spelling) -> Iterator[None]:
    """A finding about the answer is told at once, and one about the upkeep at the end."""
    usual, level, propagate = warnings.showwarning, log.level, log.propagate
    shown: set[str] = set()
    notes: list[str] = []

    def show(message: Warning | str, category: type[Warning], *rest: Any, **named: Any) -> None:
        if not isinstance(message, HITSWarning):
            usual(message, category, *rest, **named)
        elif (text := f"{spelt(message.finding)} [{message.code}]") not in shown:
            shown.add(text)
            if getattr(message.finding, "upkeep", False):
                notes.append(text)
            else:
                log.warning("%s", text)

    with Console(stderr=True).status("Starting") as status, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "PySpark does not yet fully support pandas")
        handler = _Steps(status)
        log.addHandler(handler)
        log.setLevel(logging.INFO)
        log.propagate, warnings.showwarning = False, show
        warnings.simplefilter("always", HITSWarning)
        token = SPELLING.set(spelling)
        try:
            yield
        finally:
            SPELLING.reset(token)
            for note in notes:
                print(f"Note: {printable(note)}", file=sys.stderr)
            log.removeHandler(handler)
            log.setLevel(level)
            log.propagate = propagate


@contextmanager
def quiet_libraries() -> Iterator[None]:
    """Leave MLflow and Spark only their errors to tell, unless the user has configured them."""
    from mlflow.utils.autologging_utils import disable_autologging  # it sets its level on import

    from hits_spark.mlflow.store import environment

    defaults = _MLFLOW_DEFAULTS | ({} if "SPARK_CONF_DIR" in os.environ else _SPARK_DEFAULTS)
    chatty = logging.getLogger("mlflow")
    with ExitStack() as undo:
        undo.callback(chatty.setLevel, chatty.level)
        chatty.setLevel(os.getenv("MLFLOW_LOGGING_LEVEL", "ERROR").upper())
        undo.enter_context(environment({n: os.getenv(n, value) for n, value in defaults.items()}))
        # Databricks turns it on, and it would log the regressions inside a job as the job's own.
        undo.enter_context(disable_autologging())
        yield


_FILE_SYSTEM = ("org.apache.hadoop.fs.", "org.apache.hadoop.security.", "java.io.", "java.nio.")
_WAYS_OUT = {
    "CAST_|PARSE_|OVERFLOW|DIVIDE_BY": "A cell does not suit an expression in the table or view.",
    "FILE_NOT_EXIST|FileNotFound": "A file went missing: the table may have been rewritten.",
    "Concurrent|CONCURRENT|CommitFailed": "Another job wrote to the same table. Run this again.",
    "OutOfMemory|MemoryError": "Give Spark more memory, or pass a larger --partitions.",
    "ModuleNotFound": "Install hits-spark and its dependencies on the workers.",
}


@contextmanager
def spark_failures_explained() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if os.getenv(SHOW_ERRORS) or not type(error).__module__.startswith(
            ("pyspark", "py4j", "grpc")
        ):
            raise
        explained = HITSError(_explain(error))
        for note in getattr(error, "__notes__", ()):
            explained.add_note(note)
        raise explained from None


def _explain(error: Any) -> str:
    kinds: list[str | None] = [type(error).__name__]
    try:
        # Our own refusal on a worker, and the file system's on the driver, quote no patient.
        if ours := re.search(r"^\s*hits_spark\.errors\.HITSError: (.*)", str(error), re.MULTILINE):
            return ours[1]
        java = getattr(error, "java_exception", None)
        if java is not None and java.getClass().getName().startswith(_FILE_SYSTEM):
            return f"Spark cannot reach a file: {str(java).splitlines()[0]}."
        kinds += _kinds(error, java or getattr(error, "_origin", None))
    except Exception:  # the JVM that holds the details has stopped
        kinds.append("no details")
    named = ", ".join(dict.fromkeys(filter(None, kinds)))
    ways_out = [way for sign, way in _WAYS_OUT.items() if re.search(sign, named)]
    withheld = f"Its message may quote a patient: to see it, set {SHOW_ERRORS}=1."
    return " ".join([f"Spark failed ({named}).", *ways_out, withheld])


def _kinds(error: Any, java: Any) -> list[str | None]:
    """Names from Spark's list of errors, from Java's classes and from Python's."""
    condition = getattr(error, "getCondition", None) or getattr(error, "getErrorClass", None)
    kinds = [condition() if condition else None]
    while java is not None:
        kinds.append(java.getClass().getSimpleName())
        java = java.getCause()
    raised = re.findall(r"^\s*(\w+Error): ", str(error), re.MULTILINE)
    return kinds + [name for name in raised if hasattr(builtins, name)]
