"""Find out quickly whether a store answers, and let one job at a time create a SQLite store."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import mlflow
from mlflow.utils.credentials import get_default_host_creds
from mlflow.utils.rest_utils import http_request

from hits_spark.errors import HITSError
from hits_spark.files.claims import LocalClaimStore, claimed
from hits_spark.mlflow.store import explained, sqlite_file, without_secrets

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
