"""The steps that `hits run`, `fit` and `score` are made of."""

import time
import traceback
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hits_spark.api.discoveries import discoveries
from hits_spark.api.estimator import HITS
from hits_spark.api.model import HITSModel
from hits_spark.api.scoring import ScoreOptions
from hits_spark.api.subgroups import SubgroupAverages
from hits_spark.api.tally import ScoreSummary, summarise_scores
from hits_spark.cli.config import Config
from hits_spark.cli.console import log
from hits_spark.cli.workspace import Workspace
from hits_spark.errors import HITSError
from hits_spark.files.options import ReadOptions
from hits_spark.files.read import read_frame

# The formats that give back the very types and labels that were written.
_TYPED = ("parquet", "orc", "delta")


@dataclass(frozen=True)
class Scored:
    frame: Any  # cheap to read again
    summary: ScoreSummary
    options: ScoreOptions
    seconds: float


def read_patients(workspace: Workspace, config: Config, estimator: HITS) -> Any:
    return workspace.patients(config, estimator.id, [estimator.cluster, *estimator.categorical])


def fit_model(config: Config, estimator: HITS, cohort: Any) -> HITSModel:
    return paired(config, estimator.fit(cohort, code_names=_code_names(config)))


def paired(config: Config, model: HITSModel) -> HITSModel:
    return model if config.pair is None else model.pair(*config.pair)


def _code_names(config: Config) -> dict[str, str]:
    if config.code_names is None:
        return {}
    table = read_frame(config.code_names, ReadOptions())
    if len(table.columns) < 2:
        raise HITSError("`code_names` needs two columns: a code and its name.")
    # Again, now that the column is known: as numbers, the codes 250.1 and 250.10 would be one.
    table = read_frame(config.code_names, ReadOptions(text_columns=(table.columns[0],)))
    named = table.iloc[:, :2].dropna()
    return dict(zip(named.iloc[:, 0], named.iloc[:, 1].astype(str), strict=True))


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


def try_report(
    config: Config, model: HITSModel, cohort: Any, scores: Any, by: SubgroupAverages, path: Path
) -> str | None:
    """Returns what went wrong, if anything: a report is not worth the model and the scores."""
    log.info("Writing the report")
    try:
        from hits_spark.report import write_report

        options = config.model_dump(include={"target", "alpha", "prefix", "min_count"})
        for caution in write_report(model, path, cohort=cohort, scores=scores, by=by, **options):
            log.warning("%s", caution)
    except Exception as error:
        path.unlink(missing_ok=True)
        if isinstance(error, HITSError):
            return str(error)
        # The place and not the message, which may quote a patient.
        place = traceback.extract_tb(error.__traceback__)[-1]
        return f"{type(error).__name__} at {Path(place.filename).name}:{place.lineno}."
    return None
