"""`hits score`, and what it shares with the other jobs.

A job checks what it can, does the work, publishes its output, and only then logs to MLflow, so that
a store that fails loses nothing.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path

import mlflow

from hits_spark import mlflow as tracking
from hits_spark.api.model import HITSModel
from hits_spark.cli import output, preflight, steps
from hits_spark.cli.config import Config
from hits_spark.cli.console import log
from hits_spark.cli.output import BATCHES, MODEL, SCORES
from hits_spark.cli.reading import read_patients
from hits_spark.cli.steps import BeyondLimit
from hits_spark.cli.wording import describe_scores
from hits_spark.cli.workspace import Workspace, open_workspace
from hits_spark.errors import HITSError
from hits_spark.files.delivery import require_appendable
from hits_spark.files.formats import TABLE_PREFIX
from hits_spark.mlflow.contact import reach
from hits_spark.mlflow.lineage import log_inputs
from hits_spark.mlflow.registry import origin
from hits_spark.mlflow.store import explained

_LOGGED = {"discoveries", "output_format", "append", "max_drift", "max_flagged"}


def score(config: Config) -> None:
    options = preflight.checked_score_options(config)
    preflight.check_nightly(config)
    if output.is_remote(config.required("output")):
        folder, source, target = None, config.required("model"), _remote_target(config)
    else:
        folder = output.checked_folder(config, [] if config.append else [SCORES])
        source, target = config.model or folder / MODEL, str(folder / SCORES)
    staging = output.staged(folder, overwrite=config.overwrite) if folder else nullcontext()
    with tracking.tracked_run("score", config.tracking_uri, config.experiment), ExitStack() as work:
        # The claim comes first, so that no refit can replace the model before its scores arrive.
        stage = work.enter_context(staging)
        model = tracking.load_model(source)
        preflight.check_pair(config, model.estimator)
        model = steps.paired(config, model)
        workspace = work.enter_context(open_workspace(config))
        patients = read_patients(workspace, config, model.estimator, model)
        preflight.check_scorable(config, patients)
        place = str(stage / SCORES) if stage else target
        try:
            scored = steps.write_scores(workspace, config, model, patients, options, place)
        except BeyondLimit as refusal:
            with suppress(HITSError):  # the limit is the error to tell
                log_inputs(workspace.inputs)
                tracking.log_scoring(refusal.summary, options=options)
            raise
        if stage and config.append:
            require_appendable(Path(target), stage / BATCHES, config.output_format)
        work.close()
        with logging_to_mlflow(workspace, model, target):
            log_scoring(config, scored)
    closing = f"Scored with {origin(model)['model_uri']}. Written to {target}."
    print(*describe_scores(scored.summary, config.alpha), closing, sep="\n")


def _remote_target(config: Config) -> str:
    place = config.required("output")
    if steps.needs_draft(config):
        raise HITSError(f"{place} takes parquet, orc or delta, and no `discoveries`. Use a folder.")
    target = place if place.startswith(TABLE_PREFIX) else f"{place.rstrip('/')}/{SCORES}"
    if f"{config.data}/".lower().startswith(f"{target}/".lower()):
        raise HITSError(f"{target} holds the data, so the scores cannot go there.")
    return target


@contextmanager
def logging_to_mlflow(
    workspace: Workspace, model: HITSModel, written: Path | str
) -> Iterator[None]:
    log.info("Logging to MLflow")
    try:
        with explained("be reached"):
            reach(mlflow.get_tracking_uri(), retries=3)  # some ten seconds, and not four minutes
        log_inputs(workspace.inputs)
        engine = "local" if workspace.spark is None else "spark"
        tracking.log_results({"engine": engine, "pair": [model.treated, model.control]})
        yield
    except HITSError as error:
        error.add_note(f"The work itself is done, and the output is whole in {written}.")
        raise


def log_scoring(config: Config, scored: steps.Scored) -> None:
    tracking.log_results({name: getattr(config, name) for name in _LOGGED})
    tracking.log_scoring(scored.summary, options=scored.options, seconds=scored.seconds)
