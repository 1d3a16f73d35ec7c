"""Send a value to the workers, so that each of them unpacks and prepares it only once.

Classic Spark has broadcasts. On Spark Connect a value travels in the closure if it is small, and
else as a file named by its digest: a session artifact, or in the folder $HITS_SHARED_PATH.
"""

import atexit
import hashlib
import os
import pickle
import shutil
import tempfile
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property, lru_cache
from pathlib import Path
from typing import Any, Protocol
from weakref import WeakKeyDictionary

from pyspark import cloudpickle
from pyspark.sql import SparkSession

from hits_spark.errors import HITSError

SHARED_PATH = "HITS_SHARED_PATH"
# A closure is sent with every query and task, and a request stops at 128 MiB.
_CLOSURE_BYTES = 8 * 2**20
_MODELS_PER_WORKER = 4
_UPLOADED: WeakKeyDictionary[SparkSession, set[str]] = WeakKeyDictionary()


class Shipped(Protocol):
    @property
    def value(self) -> Any: ...


def ship(spark: SparkSession, value: Any) -> Shipped:
    return _pack(spark, value) if is_connect(spark) else spark.sparkContext.broadcast(value)


def portable(spark: SparkSession, step: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """`step`, fit for a closure whatever its size. Classic Spark sees to that by itself."""
    return _Step(_pack(spark, step)) if is_connect(spark) else step


def is_connect(spark: SparkSession) -> bool:
    return type(spark).__module__.startswith("pyspark.sql.connect")


@dataclass(frozen=True)
class _Parcel:
    """A pickle on its way to this job's workers. Parcels with one digest are equal."""

    digest: str
    read: Callable[[], bytes] = field(compare=False)

    @property
    def value(self) -> Any:
        return _unpack_once(self)

    def unpack(self) -> Any:
        payload = self.read()
        # The digest came with the query, so nothing but the driver's own bytes is unpickled.
        if hashlib.sha256(payload).hexdigest() != self.digest:
            raise HITSError("The file that carries the model was altered. Start the job again.")
        return pickle.loads(payload)


_unpack_once = lru_cache(_MODELS_PER_WORKER)(_Parcel.unpack)


@dataclass(frozen=True)
class _Step:
    """Unpacked once a task, and not kept: a step serves a single pass."""

    parcel: _Parcel

    @cached_property
    def _function(self) -> Callable[[Any], Any]:
        return self.parcel.unpack()

    def __call__(self, batch: Any) -> Any:
        return self._function(batch)


def _pack(spark: SparkSession, value: Any) -> _Parcel:
    payload = cloudpickle.dumps(value)
    digest = hashlib.sha256(payload).hexdigest()
    if len(payload) <= _CLOSURE_BYTES:
        return _Parcel(digest, lambda: payload)
    name = f"hits-{digest}"
    if shared := os.environ.get(SHARED_PATH):
        path = _share(shared, name, payload)
        return _Parcel(digest, lambda: _read_shared(path))
    _upload(spark, name, payload)
    return _Parcel(digest, lambda: _read_artifact(name))


def _upload(spark: SparkSession, name: str, payload: bytes) -> None:
    uploaded = _UPLOADED.setdefault(spark, set())
    if name in uploaded:
        return
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, name)
        path.write_bytes(payload)
        try:
            spark.addArtifact(str(path), file=True)
        except Exception as error:
            error.add_note(f"If this server takes no artifacts, set {SHARED_PATH}.")
            raise
    uploaded.add(name)


def _read_artifact(name: str) -> bytes:
    from pyspark import SparkFiles  # a client-only pyspark has none

    return Path(SparkFiles.get(name)).read_bytes()


def _share(shared: str, name: str, payload: bytes) -> Path:
    try:
        path = _own_folder(shared) / name
        if not path.exists() or path.stat().st_size != len(payload):
            path.write_bytes(payload)
    except OSError as error:
        raise HITSError(
            f"Cannot write in {shared}: {error.strerror}. {SHARED_PATH} must name a mounted folder "
            "that this process can write and the workers can read."
        ) from None
    return path


@cache
def _own_folder(shared: str) -> Path:
    """One for each process, so that it can be removed without pulling files from another job."""
    folder = Path(shared).resolve() / f"hits-{uuid.uuid4().hex}"
    folder.mkdir()
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def _read_shared(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise HITSError(
            f"A worker cannot read {path}: {error.strerror}. {SHARED_PATH} must name a folder that "
            "every worker has under the same path."
        ) from None
