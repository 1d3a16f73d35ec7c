"""Choose the tracking store and the registry, and explain their failures."""

import os
import re
import textwrap
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import mlflow
from mlflow.tracking._model_registry import utils as registry_settings

from hits_spark.errors import HITSError

EMBEDDED = "sqlite:///mlflow.db"


@contextmanager
def using_store(uri: str) -> Iterator[None]:
    """Point MLflow at `uri`, and afterwards back to where it pointed."""
    previous = mlflow.get_tracking_uri() if mlflow.is_tracking_uri_set() else None
    mlflow.set_tracking_uri(_absolute(uri))
    try:
        yield
    finally:
        mlflow.set_tracking_uri(previous)


@contextmanager
def using_registry(uri: str | None) -> Iterator[None]:
    """As `using_store`. None leaves the configured registry."""
    previous = registry_settings._registry_uri  # the public getter would give the default too
    if uri is not None:
        mlflow.set_registry_uri(_absolute(uri))
    try:
        yield
    finally:
        if uri is not None:
            mlflow.set_registry_uri(previous)


def _absolute(uri: str) -> str:
    # MLflow caches stores by URI, so a relative one would outlive a change of directory.
    file = sqlite_file(uri)
    return uri if file is None else f"sqlite:///{file}"


def sqlite_file(uri: str) -> Path | None:
    is_file = uri.startswith("sqlite:///") and "?" not in uri
    return Path(uri.removeprefix("sqlite:///")).absolute() if is_file else None


@contextmanager
def explained(action: str, way_out: str = "", uri: str | None = None) -> Iterator[None]:
    """Turn a failure of the store into a HITSError of one line."""
    try:
        yield
    except HITSError:
        raise
    except Exception as error:  # every database driver and artifact store has its own kinds
        message = (
            f"MLflow at {uri or mlflow.get_tracking_uri()} could not {action}: {_reason(error)}."
        )
        raise HITSError(without_secrets(f"{message} {way_out}".strip())) from error


def _reason(error: BaseException) -> str:
    """The system's words for a network failure, or else the start of the error's own."""
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, ConnectionError | TimeoutError):
            return cause.strerror or str(cause)
        cause = cause.__cause__ or cause.__context__
    first_line = str(error).strip().partition("\n")[0] or type(error).__name__
    return textwrap.shorten(first_line, 240).rstrip(".")


def without_secrets(text: str) -> str:
    """Without the user and password of a URI, or its query, which can hold a signature."""
    return re.sub(
        r"(://\S*?)\?\S*", r"\1", re.sub(r"(?<!abfss://)(?<!wasbs://)(?<=://)[^/\s]*@", "", text)
    )


@contextmanager
def environment(settings: Mapping[str, str]) -> Iterator[None]:
    """Set these variables for the length of the block."""
    previous = {name: os.environ[name] for name in settings if name in os.environ}
    os.environ.update(settings)
    try:
        yield
    finally:
        for name in settings:
            os.environ.pop(name, None)
        os.environ.update(previous)
