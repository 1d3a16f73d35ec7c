"""HITS as stages of a `pyspark.ml` Pipeline."""

import tempfile
from collections.abc import Callable
from dataclasses import MISSING, fields
from functools import partial
from pathlib import Path
from typing import Any, Self, TypeVar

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
from hits_spark.postestimation.score_options import ScoreOptions

# One row of Parquet and one task, well below Spark's limits on a message.
_CHUNK_BYTES = 32 * 2**20

Stage = TypeVar("Stage", bound=type[Params])


def _params_of(*records: Any) -> Callable[[Stage], Stage]:
    """A `Param` for each field of the records, so that the two interfaces cannot drift apart."""

    def declare(stage: Stage) -> Stage:
        for record in records:
            for field in filter(lambda field: field.init, fields(record)):
                doc = f"`{field.name}` of hits_spark's {record.__name__}"
                setattr(stage, field.name, Param(Params._dummy(), field.name, doc))
        return stage

    return declare


class _Stage(Params, DefaultParamsReadable, DefaultParamsWritable):
    def setParams(self, **values: Any) -> Self:
        if unknown := [name for name in values if not self.hasParam(name)]:
            raise HITSError(f"{type(self).__name__} has no parameter {unknown[0]!r}.")
        return self._set(**values)

    def _given(self, record: Any) -> dict[str, Any]:
        names = (field.name for field in fields(record) if field.init)
        return {name: self.getOrDefault(name) for name in names if self.isSet(name)}


@_params_of(HITS, ScoreOptions)
class HITSEstimator(Estimator["HITSTransformer"], _Stage):
    """Takes the arguments of `HITS` and of `HITSModel.transform`, each of which is a `Param`."""

    def __init__(self, **values: Any) -> None:
        super().__init__()
        self.setParams(**values)

    def _fit(self, dataset: DataFrame) -> "HITSTransformer":
        for field in fields(HITS):
            if field.default is field.default_factory is MISSING and not self.isSet(field.name):
                raise HITSError(f"Set `{field.name}` before fitting.")
        options = self._given(ScoreOptions)
        ScoreOptions(**options)  # raises now, and not after the fit
        return HITSTransformer(HITS(**self._given(HITS)).fit(dataset), **options)


@_params_of(ScoreOptions)
class HITSTransformer(Model, _Stage):
    """A fitted `HITSModel`, kept in `model`, with the arguments of its `transform` as `Param`s."""

    def __init__(self, model: HITSModel, **options: Any) -> None:
        super().__init__()
        self.model = model
        self.setParams(**options)

    def _transform(self, dataset: DataFrame) -> DataFrame:
        return self.model.transform(dataset, **self._given(ScoreOptions))

    def write(self) -> DefaultParamsWriter:
        return _Writer(self)

    @classmethod
    def read(cls) -> DefaultParamsReader:
        return _Reader(cls)


class _Writer(DefaultParamsWriter):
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
