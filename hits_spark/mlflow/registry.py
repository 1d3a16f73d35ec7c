"""Log, register and load models, and remember where each one came from."""

import json
import os
import re
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from weakref import WeakKeyDictionary

import mlflow
from mlflow.exceptions import MlflowException
from mlflow.models import Model, ModelSignature

from hits_spark.api.model import HITSModel
from hits_spark.api.storage import CONTENT, MANIFEST
from hits_spark.core.estimators.fit import Fit
from hits_spark.errors import HITSError
from hits_spark.mlflow import flavor
from hits_spark.mlflow.runs import tracked_run
from hits_spark.mlflow.store import (
    EMBEDDED,
    environment,
    explained,
    first_contact,
    using_store,
)
from hits_spark.options.docstrings import documented

_URI = re.compile(r"[a-z][a-z0-9+.-]+:/")
_REGISTERED = re.compile(r"models:/(?P<name>[^/@]+)(@(?P<alias>[^/]+)|/(?P<version>[^/]+))/?")
_UNITY_CATALOG = ("databricks-uc", "uc:")
_NO_PROGRESS_BAR = {"MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false"}

# By the fit, which `model.pair` shares.
_origins: WeakKeyDictionary[Fit, dict[str, str]] = WeakKeyDictionary()


def origin(model: HITSModel) -> dict[str, str]:
    """Where the model was last loaded from or logged to. Empty if it was neither."""
    return _origins.get(model.fitted, {})


@documented(name="of the logged model", registered_model_name="also register it under this name")
def log_model(
    model: HITSModel,
    name: str = "model",
    registered_model_name: str | None = None,
    *,
    signature: ModelSignature | None = None,
    allow_rows: bool = False,
) -> Any:
    """Log `model` to the active run, or to a new one, and return MLflow's `ModelInfo`.

    A model fitted with keep_rows=True holds patients' rows, and needs `allow_rows`.
    """
    flavor.require_no_rows(model, allow_rows)
    older = mlflow.__version__.startswith("2.")
    place = {"artifact_path": name} if older else {"artifact_path": None, "name": name}
    with tracked_run("log_model"), explained("log the model"):
        if registered_model_name is not None:
            check_model_name(registered_model_name)
        info = Model.log(
            **place, flavor=flavor, model=model, signature=signature, allow_rows=allow_rows
        )
        provenance = {"model_uri": info.model_uri}
        if registered_model_name is not None:
            version = mlflow.register_model(info.model_uri, registered_model_name).version
            info.registered_model_version = version
            provenance = _version(registered_model_name, version)
    _origins[model.fitted] = provenance
    return info


def check_model_name(name: str) -> None:
    """Raise now, rather than after a fit, if the registry is away or would refuse `name`."""
    if not name.strip(" .") or re.search("[/:@]", name):
        raise HITSError(f"A model cannot be registered as {name!r}. Use a name without / : or @.")
    if mlflow.get_registry_uri().startswith(_UNITY_CATALOG) and name.count(".") != 2:
        raise HITSError(f"Unity Catalog needs a name like catalog.schema.model, not {name!r}.")
    with first_contact("open its model registry", registry=True):
        try:
            mlflow.MlflowClient().get_registered_model(name)
        except MlflowException as error:
            if error.error_code not in ("RESOURCE_DOES_NOT_EXIST", "NOT_FOUND"):
                raise


@documented(uri="a folder, or a URI such as models:/NAME/1, models:/NAME@ALIAS or runs:/ID/model")
def load_model(uri: str | os.PathLike[str]) -> HITSModel:
    """Load a saved folder, an MLflow model's folder, or an MLflow URI.

    An alias is resolved once, to the version that is both loaded and recorded by `log_scoring`.
    """
    uri = os.fspath(uri)
    if not _URI.match(uri):
        folder = Path(uri).expanduser().absolute()
        if not any((folder / name).exists() for name in ("MLmodel", MANIFEST)):
            # The command's output folder holds the model in one of its own.
            folder = folder / "model" if (folder / "model").is_dir() else folder
        return _read(folder, {"model_uri": str(folder)})
    chosen = mlflow.is_tracking_uri_set() or mlflow.active_run()
    embedded = not chosen and Path("mlflow.db").exists()
    with using_store(EMBEDDED) if embedded else nullcontext(), TemporaryDirectory() as scratch:
        provenance = _resolve(uri)
        with explained(f"fetch {uri}"), environment(_NO_PROGRESS_BAR):
            local = mlflow.artifacts.download_artifacts(provenance["model_uri"], dst_path=scratch)
        return _read(Path(local), provenance)


def _resolve(uri: str) -> dict[str, str]:
    if not uri.startswith(("models:/", "runs:/")):
        return {"model_uri": uri}
    named = _REGISTERED.fullmatch(uri)
    with first_contact(f"find {uri}", registry=named is not None):
        if uri.startswith("runs:/"):
            mlflow.get_run(uri.split("/")[1])
        if not named:
            return {"model_uri": uri}
        client, (name, alias, version) = mlflow.MlflowClient(), named.group(1, "alias", "version")
        if alias:
            return _version(name, client.get_model_version_by_alias(name, alias).version)
        if version.isdigit():
            return _version(name, client.get_model_version(name, version).version)
        client.get_registered_model(name)
        is_latest = version.lower() == "latest"
        versions = _all_versions(name) if is_latest else client.get_latest_versions(name, [version])
        if not (ready := [int(each.version) for each in versions if each.status == "READY"]):
            lack = "yet" if is_latest else f"in the stage {version}"
            raise HITSError(f"Cannot find {uri}: the model {name} has no version {lack}.")
        return _version(name, max(ready))


def _all_versions(name: str) -> list[Any]:
    # Unity Catalog takes single quotes only, and cannot sort the versions.
    search = partial(
        mlflow.MlflowClient().search_model_versions,
        f'name = "{name}"' if "'" in name else f"name = '{name}'",
    )
    versions = list(page := search())
    while page.token:
        versions += (page := search(page_token=page.token))
    return versions


def _version(name: str, version: int | str) -> dict[str, str]:
    uri = f"models:/{name}/{version}"
    return {"model_uri": uri, "model_name": name, "model_version": str(version)}


def _read(folder: Path, provenance: dict[str, str]) -> HITSModel:
    if (folder / "MLmodel").is_file():
        folder /= flavor.DATA
        if not (folder / MANIFEST).is_file():
            raise HITSError(
                f"{provenance['model_uri']} is an MLflow model, but not one of hits-spark."
            )
    # A folder has no version, and can be replaced: the checksum tells which model it held.
    before = (folder / MANIFEST).read_bytes() if (folder / MANIFEST).is_file() else b""
    model = HITSModel.load(folder)
    if (folder / MANIFEST).read_bytes() != before:
        raise HITSError(f"{folder} was replaced while it was being read. Run the job again.")
    _origins[model.fitted] = provenance | {"model_checksum": json.loads(before)["sha256"][CONTENT]}
    return model
