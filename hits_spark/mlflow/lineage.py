"""Which tables a run read, as MLflow's datasets: their place and state, and no patient's value."""

import hashlib
import json
from collections.abc import Iterable
from dataclasses import dataclass
from urllib.parse import urlparse

import mlflow
from mlflow.entities import Dataset, DatasetInput

from hits_spark.files.formats import TABLE_PREFIX
from hits_spark.mlflow.runs import tracked_run
from hits_spark.mlflow.store import explained, without_secrets

_LONGEST_NAME = 500


@dataclass(frozen=True)
class Input:
    location: str
    version: int | None  # of a Delta or an Iceberg table
    files: list[str]  # what tells one state of each file from another


def log_inputs(inputs: Iterable[Input]) -> None:
    """Not `mlflow.data.from_spark`, whose digest and profile are computed from the rows."""
    datasets = [DatasetInput(_dataset(each), []) for each in inputs]
    with tracked_run("inputs") as run, explained("log the inputs"):
        mlflow.MlflowClient().log_inputs(run.info.run_id, datasets)


def _dataset(table: Input) -> Dataset:
    location = without_secrets(table.location)
    name = location.removeprefix(TABLE_PREFIX)
    source = {"uri" if name == location else "table_name": name, "version": table.version}
    state = hashlib.sha256(json.dumps([source, sorted(table.files)]).encode()).hexdigest()
    kind = (urlparse(name).scheme or "local") if name == location else "spark"
    return Dataset(name[-_LONGEST_NAME:], state[:16], kind, json.dumps(source))
