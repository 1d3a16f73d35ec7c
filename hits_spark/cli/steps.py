"""The steps that `hits run`, `fit` and `score` are made of."""

import time
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from hits_spark.api.model import HITSModel
from hits_spark.checks.finding import finding, warn
from hits_spark.cli.config import Config
from hits_spark.cli.console import log
from hits_spark.cli.output import BATCHES, DRAFT, is_remote
from hits_spark.cli.workspace import TYPED, Workspace
from hits_spark.diagnostics.drift import ScoreSummary, summarise_scores
from hits_spark.engines import as_table
from hits_spark.errors import HITSError
from hits_spark.files.delivery import Delivery, partition_folder
from hits_spark.mlflow.registry import origin
from hits_spark.mlflow.store import without_secrets
from hits_spark.options.calls import ScoreOptions
from hits_spark.options.study import Direction
from hits_spark.postestimation.discoveries import discoveries

STAMPS, BATCH = ("_model", "_model_version", "_scored_at"), "_batch"


@dataclass(frozen=True)
class Scored:
    frame: Any  # cheap to read again, if it went to a folder
    summary: ScoreSummary
    options: ScoreOptions
    seconds: float


def paired(config: Config, model: HITSModel) -> HITSModel:
    """`model` for the configured pair, with its direction stated if the configuration agrees."""
    higher, unstated = config.part(Direction).higher_is_better, not model.estimator.direction_stated
    if config.event_is is not None:
        stated = model.with_direction(**config.values(Direction))
        if not unstated and stated.outcome.sign != model.outcome.sign:
            raise HITSError(
                f"--event-is {config.event_is} conflicts with the model's own direction. Refit it."
            )
        model = stated
    elif higher not in (None, model.estimator.higher_is_better):
        warn(finding("direction-differs"))
    elif higher is not None and unstated:
        model = model.with_direction(higher_is_better=higher)
    return model if config.pair is None else model.pair(*config.pair)


def needs_draft(config: Config) -> bool:
    """Whether Spark must write the scores twice, in order to compute them once."""
    return config.discoveries is not None or config.output_format not in TYPED


def write_scores(
    workspace: Workspace,
    config: Config,
    model: HITSModel,
    patients: Any,
    options: ScoreOptions,
    target: str,
) -> Scored:
    """`target` is a table, a URI, or the scores' folder in a stage."""

    def inspect(rows: Any) -> ScoreSummary:
        features = None if config.keep is None else patients
        summary = summarise_scores(model, rows, options.prefix, patients=features)
        if summary.rows != expected:
            raise HITSError(
                f"There are {summary.rows:,} rows of scores for {expected:,} patients. The table "
                "changed while it was read, or another job wrote to the same output. Run again."
            )
        check_limits(config, summary)
        return summary

    log.info("Scoring")
    start, expected = time.perf_counter(), workspace.count(patients)
    scores = _chosen_columns(workspace, config, model, patients, options)
    delivery = _delivery(config, scores)
    if is_remote(target):
        from hits_spark.spark.sinks import publish

        rows = workspace.select(scores, scores.columns, dict(filter(None, [delivery.batch])))
        summary = publish(rows, target, delivery, inspect, may_refuse=has_limits(config))
    else:
        scores = _staged(workspace, config, scores, delivery, Path(target))
        summary = inspect(scores)
    return Scored(scores, summary, options, time.perf_counter() - start)


def kept_columns(config: Config, id: str | None, patients: Any) -> list[str]:
    """The input columns that are written, as the table spells them."""
    schema = as_table(patients).schema
    if config.keep is None:
        return schema.names
    implied = (name for name in (id, *config.partition_by) if name and name in schema)
    return list(dict.fromkeys(map(schema.spelling, [*implied, *config.keep])))


def _chosen_columns(
    workspace: Workspace, config: Config, model: HITSModel, patients: Any, options: ScoreOptions
) -> Any:
    scores = model.transform(patients, **vars(options))
    kept = kept_columns(config, model.estimator.id, patients)
    names = [*kept, *scores.columns[len(patients.columns) :]]
    return workspace.select(scores, names, _stamps(model, config.prefix) if config.stamp else {})


def _stamps(model: HITSModel, prefix: str) -> dict[str, Any]:
    """A model that is not registered has its address for a name, and its checksum for a version."""
    source = origin(model)
    name = source.get("model_name") or without_secrets(source["model_uri"])
    values = name, source.get("model_version") or source["model_checksum"][:12], datetime.now(UTC)
    return {prefix + end: value for end, value in zip(STAMPS, values, strict=True)}


def _delivery(config: Config, scores: Any) -> Delivery:
    return Delivery(
        format=config.output_format,
        overwrite=config.overwrite,
        partition_by=list(map(as_table(scores).schema.spelling, config.partition_by)),
        batch=None if config.append is None else (config.prefix + BATCH, config.append),
    )


def _staged(
    workspace: Workspace, config: Config, scores: Any, delivery: Delivery, folder: Path
) -> Any:
    if workspace.spark is not None and needs_draft(config):
        scores = workspace.write(scores, folder.with_name(DRAFT), "parquet")
    if config.discoveries is not None:
        scores = discoveries(
            scores, rate=config.discoveries, level=config.alpha, prefix=config.prefix
        )
    if delivery.batch:
        folder = folder.with_name(BATCHES) / partition_folder(*delivery.batch)
    return workspace.write(scores, folder, delivery.format, delivery.partition_by)


class BeyondLimit(HITSError):
    def __init__(self, message: str, summary: ScoreSummary) -> None:
        super().__init__(f"{message} Nothing was published.")
        self.summary = summary


def has_limits(config: Config) -> bool:
    return config.max_drift is not None or config.max_flagged is not None


def check_limits(config: Config, summary: ScoreSummary) -> None:
    faults = []
    flagged = sum(summary.statuses.get(status, 0) for status in ("invalid", "unsupported"))
    if config.max_flagged is not None and flagged > config.max_flagged * summary.rows:
        faults.append(
            f"{flagged:,} of {summary.rows:,} rows ({flagged / summary.rows:.1%}) are invalid or "
            f"unsupported, and `max_flagged` is {config.max_flagged:g}."
        )
    if config.max_drift is not None:
        if not summary.drift:
            warn(finding("drift-not-measured"))
        moved = {name: gap for name, gap in summary.drift.items() if abs(gap) > config.max_drift}
        if moved:
            worst = max(moved, key=lambda name: abs(moved[name]))
            faults.append(
                f"{len(moved):,} column(s) drifted beyond `max_drift`, {config.max_drift:g}: the "
                f"mean of {worst!r} moved by {moved[worst]:+.2f} standard deviations."
            )
    if faults:
        raise BeyondLimit(" ".join(faults), summary)
