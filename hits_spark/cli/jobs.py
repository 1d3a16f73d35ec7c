"""`hits score`, and what it shares with the other jobs.

A job checks what it can, does the work, publishes its output, and only then logs to MLflow, so that
a store that fails loses nothing.
"""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

from hits_spark import mlflow as tracking
from hits_spark.api.model import HITSModel
from hits_spark.cli import output, preflight, steps
from hits_spark.cli.config import Config
from hits_spark.cli.console import log
from hits_spark.cli.output import MODEL, SCORES
from hits_spark.cli.reading import read_patients
from hits_spark.cli.wording import describe_scores
from hits_spark.cli.workspace import Workspace, open_workspace
from hits_spark.errors import HITSError
from hits_spark.files.formats import TABLE_PREFIX
from hits_spark.mlflow.registry import origin


def score(config: Config) -> None:
    options = preflight.checked_score_options(config)
    if output.is_remote(config.required("output")):
        folder, source, target = None, config.required("model"), _remote_target(config)
    else:
        folder = output.checked_folder(config, [SCORES])
        source, target = config.model or folder / MODEL, str(folder / SCORES)
    with tracking.tracked_run("score", config.tracking_uri, config.experiment):
        model = tracking.load_model(source)
        preflight.check_pair(config, model.estimator)
        model = steps.paired(config, model)
        staging = output.staged(folder) if folder else nullcontext()
        with staging as stage, open_workspace(config) as workspace:
            patients = read_patients(workspace, config, model.estimator)
            preflight.check_scorable(config, patients)
            place = str(stage / SCORES) if stage else target
            scored = steps.write_scores(workspace, config, model, patients, options, place)
        with logging_to_mlflow(workspace, model, target):
            log_scoring(config, scored)
    closing = f"Scored with {origin(model)['model_uri']}. Written to {target}."
    print(*describe_scores(scored.summary), closing, sep="\n")


def _remote_target(config: Config) -> str:
    place = config.required("output")
    if steps.needs_draft(config):
        raise HITSError(f"{place} takes parquet, orc or delta, and no `discoveries`. Use a folder.")
    return place if place.startswith(TABLE_PREFIX) else f"{place.rstrip('/')}/{SCORES}"


@contextmanager
def logging_to_mlflow(
    workspace: Workspace, model: HITSModel, written: Path | str
) -> Iterator[None]:
    log.info("Logging to MLflow")
    try:
        engine = "local" if workspace.spark is None else "spark"
        tracking.log_results({"engine": engine, "pair": [model.treated, model.control]})
        yield
    except HITSError as error:
        error.add_note(f"The work itself is done, and the output is whole in {written}.")
        raise


def log_scoring(config: Config, scored: steps.Scored) -> None:
    tracking.log_results({"discoveries": config.discoveries, "output_format": config.output_format})
    tracking.log_scoring(scored.summary, options=scored.options, seconds=scored.seconds)
