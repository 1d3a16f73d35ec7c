"""The run that everything is logged to."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import mlflow
from mlflow.exceptions import MlflowException
from mlflow.tracking.fluent import _get_experiment_id
from mlflow.utils.databricks_utils import get_databricks_host_creds
from mlflow.utils.rest_utils import http_request_safe
from mlflow.utils.uri import is_databricks_uri

from hits_spark.errors import HITSError
from hits_spark.mlflow.store import EMBEDDED, explained, first_contact, sqlite_file, using_store

_NO_EXPERIMENT = (None, "0")


@contextmanager
def tracked_run(
    name: str, tracking_uri: str | None = None, experiment: str | None = None
) -> Iterator[Any]:
    """Yield the active run, which is left open; or else start one, and end it with the block.

    A new run is called `name`. It goes in `experiment`, or else the configured one.

    The store is `tracking_uri`, or the configured one, or else `sqlite:///mlflow.db`. If it does
    not answer, that is a HITSError within seconds.
    """
    if active := mlflow.active_run():
        current = mlflow.get_tracking_uri()
        if tracking_uri and (sqlite_file(tracking_uri) or tracking_uri) != (
            sqlite_file(current) or current
        ):
            raise HITSError("A run is active in another store. End it, or give no tracking URI.")
        yield active
        return
    configured = mlflow.get_tracking_uri() if mlflow.is_tracking_uri_set() else EMBEDDED
    with using_store(tracking_uri or configured):
        with first_contact("start a run", "Check the tracking URI and the experiment."):
            run = mlflow.start_run(experiment_id=_experiment_id(experiment), run_name=name)
        try:
            yield run
        except BaseException:
            # The store may be what failed, and the first error is the one to tell.
            with suppress(HITSError), first_contact("end the run"):
                mlflow.end_run("FAILED")
            raise
        with explained("end the run"):
            mlflow.end_run()


def _experiment_id(name: str | None) -> str:
    # MLflow has no public way to ask which experiment a script, a job or a notebook has chosen.
    if name is None and (chosen := _get_experiment_id()) not in _NO_EXPERIMENT:
        return chosen
    name, store = name or "hits", mlflow.get_tracking_uri()
    if is_databricks_uri(store) and not name.startswith("/"):
        name = f"{_home_folder(store)}/{name}"
    if existing := mlflow.get_experiment_by_name(name):
        return existing.experiment_id
    # Beside the database, so that the store does not depend on where it was first used from.
    file = sqlite_file(store)
    try:
        return mlflow.create_experiment(name, file and file.with_name("mlruns").as_uri())
    except MlflowException as error:
        if error.error_code != "RESOURCE_ALREADY_EXISTS":
            raise
        return mlflow.get_experiment_by_name(name).experiment_id  # another job has just made it


def _home_folder(store: str) -> str:
    """On Databricks an experiment's name is a path in the workspace."""
    reply = http_request_safe(
        get_databricks_host_creds(store), "/api/2.0/preview/scim/v2/Me", "GET"
    )
    return f"/Users/{reply.json()['userName']}"
