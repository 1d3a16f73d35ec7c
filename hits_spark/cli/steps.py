"""The steps that `hits run`, `fit` and `score` are made of."""

import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hits_spark.api.model import HITSModel
from hits_spark.cli.config import Config
from hits_spark.cli.console import log
from hits_spark.cli.workspace import Workspace
from hits_spark.diagnostics.drift import ScoreSummary, summarise_scores
from hits_spark.files.options import ReadOptions
from hits_spark.postestimation.discoveries import discoveries
from hits_spark.postestimation.score_options import ScoreOptions

# The formats that give back the very types and labels that were written.
_TYPED = ("parquet", "orc", "delta")


@dataclass(frozen=True)
class Scored:
    frame: Any  # cheap to read again
    summary: ScoreSummary
    options: ScoreOptions
    seconds: float


def paired(config: Config, model: HITSModel) -> HITSModel:
    return model if config.pair is None else model.pair(*config.pair)


def needs_draft(config: Config) -> bool:
    """Whether Spark must write the scores twice, in order to compute them once."""
    return config.discoveries is not None or config.output_format not in _TYPED


def write_scores(
    workspace: Workspace,
    config: Config,
    model: HITSModel,
    patients: Any,
    options: ScoreOptions,
    target: str,
) -> Scored:
    def stored(frame: Any, place: str, format: str) -> Any:
        workspace.write(frame, place, format=format, overwrite=config.overwrite)
        lazy = workspace.spark is not None and format in _TYPED
        return workspace.read(place, ReadOptions(format=format)) if lazy else frame

    log.info("Scoring")
    start = time.perf_counter()
    scores = model.transform(patients, **vars(options))
    if workspace.spark is not None and needs_draft(config):
        scores = stored(scores, str(Path(target).with_name("draft")), "parquet")
    if config.discoveries is not None:
        scores = discoveries(
            scores, rate=config.discoveries, level=options.alpha, prefix=options.prefix
        )
    scores = stored(scores, target, config.output_format)
    seconds = time.perf_counter() - start
    return Scored(scores, summarise_scores(model, scores, options.prefix), options, seconds)
