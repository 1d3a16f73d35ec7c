"""HITS as stages of a `pyspark.ml` Pipeline."""

import tempfile
from collections.abc import Callable, Mapping
from dataclasses import MISSING, Field
from functools import partial
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np
from pyspark.ml import Estimator, Model
from pyspark.ml.param import Param, Params
from pyspark.ml.util import (
    DefaultParamsReadable,
    DefaultParamsReader,
    DefaultParamsWritable,
    DefaultParamsWriter,
)
from pyspark.sql import DataFrame

from hits_spark.api.model import HITS, HITSModel
from hits_spark.errors import HITSError
from hits_spark.options.calls import ScoreOptions
from hits_spark.options.declaration import Assumed, AssumedTruth, default_of, options_of
from hits_spark.options.docstrings import documented
from hits_spark.options.study import STUDY
from hits_spark.spark.claims import clear, has_jvm

__all__ = ["HITSEstimator", "HITSTransformer"]

# One row of Parquet and one task, well below Spark's limits on a message.
_CHUNK_BYTES = 32 * 2**20

Stage = TypeVar("Stage", bound=type["_Stage"])


def __dir__() -> list[str]:
    return __all__


def _params_of(*records: Any) -> Callable[[Stage], Stage]:
    """A `Param` for each field of the records, so that the two interfaces cannot drift apart."""

    def declare(stage: Stage) -> Stage:
        stage._fields = [*options_of(*records).values()]
        for field in stage._fields:
            param = Param(Params._dummy(), field.name, field.metadata["meaning"], _plain)
            setattr(stage, field.name, param)
            for method in _accessors(field.name, field.metadata["meaning"]):
                setattr(stage, method.__name__, method)
        return documented(takes=records)(stage)

    return declare


def _accessors(name: str, meaning: str) -> tuple[Callable[..., Any], ...]:
    """Named as Spark's own are: `higher_is_better` has getHigherIsBetter and setHigherIsBetter."""

    def getter(self: _Stage) -> Any:
        return self.getOrDefault(name)

    def setter(self: _Stage, value: Any) -> _Stage:
        return self._set(**{name: value})

    for verb, method in (("get", getter), ("set", setter)):
        method.__name__ = verb + name.title().replace("_", "")
        method.__doc__ = f"{verb.title()} `{name}`: {meaning}."
    return getter, setter


def _default(field: Field[Any]) -> Any:
    default = default_of(field)
    return bool(default) if isinstance(default, AssumedTruth) else _plain(default)


def _plain(value: Any) -> Any:
    """As JSON, in which Spark saves a stage, can hold it and would give it back."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return list(map(_plain, value))
    return value.item() if isinstance(value, np.generic) else value


class _Stage(Params, DefaultParamsReadable, DefaultParamsWritable):
    _fields: list[Field[Any]]

    def _start(self, values: Mapping[str, Any]) -> None:
        defaults = {field.name: _default(field) for field in self._fields}
        self._setDefault(**{n: v for n, v in defaults.items() if v is not MISSING})
        self.setParams(**values)

    def setParams(self, **values: Any) -> Self:
        """Set the `values`, by name."""
        if unknown := [name for name in values if not self.hasParam(name)]:
            raise HITSError(f"{type(self).__name__} has no parameter {unknown[0]!r}.")
        # As `HITS.get_params` gives it, a default that was never stated is still not stated.
        return self._set(**{n: v for n, v in values.items() if not isinstance(v, Assumed)})

    def _given(self, *records: Any) -> dict[str, Any]:
        """Never the defaults: `HITS` would take its own direction for one that was stated."""
        names = options_of(*records)
        return {name: self.getOrDefault(name) for name in names if self.isSet(name)}

    def write(self) -> DefaultParamsWriter:
        return _Writer(self)


@_params_of(*STUDY, ScoreOptions)
class HITSEstimator(Estimator["HITSTransformer"], _Stage):
    """Takes the arguments of `HITS` and of `HITSModel.transform`, each of which is a `Param`."""

    def __init__(self, **values: Any) -> None:
        super().__init__()
        self._start(values)

    def _fit(self, dataset: DataFrame) -> "HITSTransformer":
        for field in self._fields:
            if not self.isDefined(field.name):
                raise HITSError(f"Set `{field.name}` before fitting.")
        options = self._given(ScoreOptions)
        ScoreOptions(**options)  # raises now, and not after the fit
        return HITSTransformer(HITS(**self._given(*STUDY)).fit(dataset), **options)


@_params_of(ScoreOptions)
class HITSTransformer(Model, _Stage):
    """A fitted `HITSModel`, kept in `model`, with the arguments of its `transform` as `Param`s."""

    def __init__(self, model: HITSModel, **options: Any) -> None:
        super().__init__()
        self.model = model
        self._start(options)

    def _transform(self, dataset: DataFrame) -> DataFrame:
        return self.model.transform(dataset, **self._given(ScoreOptions))

    def write(self) -> DefaultParamsWriter:
        return _ModelWriter(self)

    @classmethod
    def read(cls) -> DefaultParamsReader:
        return _Reader(cls)


class _Writer(DefaultParamsWriter):
    def _handleOverwrite(self, path: str) -> None:
        if has_jvm(self.sparkSession):
            super()._handleOverwrite(path)
        else:
            clear(self.sparkSession, path)


class _ModelWriter(_Writer):
    """Spark writes the saved model's files as Parquet, so a stage can go wherever a table can."""

    instance: HITSTransformer

    def saveImpl(self, path: str) -> None:
        super().saveImpl(path)
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch, "model")
            self.instance.model.save(folder)
            for file in folder.iterdir():
                self._append(file, f"{path}/data")

    def _append(self, file: Path, target: str) -> None:
        with file.open("rb") as source:
            for index, chunk in enumerate(iter(partial(source.read, _CHUNK_BYTES), b"")):
                rows = [(file.name, index * _CHUNK_BYTES, chunk)]
                frame = self.sparkSession.createDataFrame(rows, "file string, at long, data binary")
                frame.coalesce(1).write.mode("append").parquet(target)


class _Reader(DefaultParamsReader):
    def load(self, path: str) -> HITSTransformer:
        # Spark 3.5 reads the metadata through a context, and later versions through a session.
        source = self.sc if self.sparkSession.version < "4" else self.sparkSession
        metadata = self.loadMetadata(path, source, f"{__name__}.{HITSTransformer.__name__}")
        with tempfile.TemporaryDirectory() as folder:
            for row in self.sparkSession.read.parquet(f"{path}/data").toLocalIterator():
                file = Path(folder, Path(row.file).name)
                file.touch()
                with file.open("r+b") as target:
                    target.seek(row.at)
                    target.write(row.data)
            stage = HITSTransformer(HITSModel.load(folder))
        stage._resetUid(metadata["uid"])
        self.getAndSetParams(stage, metadata)
        return stage
