"""Choose the tracking store and the registry, and explain their failures."""

import os
import re
import textwrap
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import mlflow
from mlflow.tracking._model_registry import utils as registry_settings
from mlflow.utils.credentials import get_default_host_creds
from mlflow.utils.rest_utils import http_request

from hits_spark.errors import HITSError
from hits_spark.files.claims import LocalClaimStore, claimed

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


_DATABASES = ("sqlite", "postgresql", "mysql", "mssql")
_SECONDS = 12
_SECONDS_TO_CREATE = 300


@contextmanager
def first_contact(action: str, way_out: str = "", *, registry: bool = False) -> Iterator[None]:
    """Fail within seconds if the store is away, where MLflow would try for minutes.

    Once it has answered, the calls in the block have MLflow's own timeouts and retries.
    """
    uri = mlflow.get_registry_uri() if registry else mlflow.get_tracking_uri()
    with explained(action, way_out, uri):
        reach(uri)
        yield


def reach(uri: str, retries: int = 0) -> None:
    scheme = re.split("[:+]", uri)[0]
    if scheme in ("http", "https"):
        http_request(  # any reply will do, even a refusal
            get_default_host_creds(uri),
            "/health",
            "GET",
            max_retries=int(os.getenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", retries)),
            timeout=int(os.getenv("MLFLOW_HTTP_REQUEST_TIMEOUT", _SECONDS)),
            retry_codes=(),
            raise_on_status=False,
        )
    elif scheme in _DATABASES:
        if not (find_spec("sqlalchemy") and find_spec("alembic")):
            raise HITSError(
                f"The store {without_secrets(uri)} needs the full MLflow: pip install mlflow. With "
                "mlflow-skinny, give the URI of a tracking server."
            )
        if file := sqlite_file(uri):
            _open_sqlite(file)
        else:
            _connect(uri)


@cache
def _open_sqlite(file: Path) -> None:
    """Two jobs that create MLflow's tables at once can leave a store that never opens again."""
    if file.is_relative_to("/Volumes"):
        raise HITSError("SQLite cannot write in a volume. Pass --tracking-uri databricks.")
    uri = f"sqlite:///{file}"
    file.parent.mkdir(parents=True, exist_ok=True)
    writable = os.access(file.parent, os.W_OK)
    with claimed(LocalClaimStore(file), file, _SECONDS_TO_CREATE) if writable else nullcontext():
        _connect(uri)
        mlflow.MlflowClient(uri).search_experiments(max_results=1)


def _connect(uri: str) -> None:
    import sqlalchemy

    limit = {"connect_timeout": _SECONDS} if uri.startswith(("postgresql", "mysql")) else {}
    engine = sqlalchemy.create_engine(uri, connect_args=limit, poolclass=sqlalchemy.NullPool)
    sqlalchemy.inspect(engine).get_table_names()
