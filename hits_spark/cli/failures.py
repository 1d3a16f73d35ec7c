"""Say that Spark failed, and of what kind the failure is, without its text, which quotes cells."""

import builtins
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from hits_spark.errors import HITSError
from hits_spark.spark import SHOW_ERRORS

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
