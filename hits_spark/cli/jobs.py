"""`hits run`, `hits fit` and `hits score`.

Each checks what it can, does the work, publishes its output, and only then logs to MLflow, so that
a store that fails loses nothing.
"""

import io
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, redirect_stderr
from pathlib import Path

from hits_spark import mlflow as tracking
from hits_spark.api.model import HITSModel
from hits_spark.api.scoring import ScoreOptions
from hits_spark.api.subgroups import SubgroupAverages
from hits_spark.api.wording import describe_fit, describe_groups, describe_scores
from hits_spark.cli import output, preflight, steps
from hits_spark.cli.config import Config
from hits_spark.cli.console import log
from hits_spark.cli.output import MODEL, OF_A_FIT, REPORT, SCORES, TABLES
from hits_spark.cli.tables import write_tables
from hits_spark.cli.workspace import Workspace, open_workspace
from hits_spark.errors import HITSError
from hits_spark.files.formats import TABLE_PREFIX
from hits_spark.mlflow.registry import origin


def run(config: Config) -> None:
    _study("run", config, preflight.checked_score_options(config))


def fit(config: Config) -> None:
    _study("fit", config, None)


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
            patients = steps.read_patients(workspace, config, model.estimator)
            preflight.check_scorable(config, patients)
            place = str(stage / SCORES) if stage else target
            scored = steps.write_scores(workspace, config, model, patients, options, place)
        with _logging(workspace, model, target):
            _log_scoring(config, scored)
    closing = f"Scored with {origin(model)['model_uri']}. Written to {target}."
    print(*describe_scores(scored.summary), closing, sep="\n")


def _remote_target(config: Config) -> str:
    place = config.required("output")
    if steps.needs_draft(config):
        raise HITSError(f"{place} takes parquet, orc or delta, and no `discoveries`. Use a folder.")
    return place if place.startswith(TABLE_PREFIX) else f"{place.rstrip('/')}/{SCORES}"


def _study(name: str, config: Config, options: ScoreOptions | None) -> None:
    """Fit; and with `options`, also score the cohort and write the report."""
    estimator, folder = preflight.checked_estimator(config), output.checked_folder(config, OF_A_FIT)
    scored, report_fault = None, None
    with tracking.tracked_run(name, config.tracking_uri, config.experiment):
        if config.registered_model_name is not None:
            tracking.check_model_name(config.registered_model_name)
        with output.staged(folder) as stage, open_workspace(config) as workspace:
            cohort = steps.read_patients(workspace, config, estimator)
            preflight.check_groups(config, cohort)
            if options is not None:
                preflight.check_scorable(config, cohort)
            model = steps.fit_model(config, estimator, cohort)
            with output.rescuing(model, folder):
                model.save(stage / MODEL)
                groups = SubgroupAverages.of(model, cohort, config.by, config.target, config.alpha)
                averages = write_tables(model, groups, config, stage)
                if options is not None:
                    target, page = str(stage / SCORES), stage / REPORT
                    scored = steps.write_scores(workspace, config, model, cohort, options, target)
                    report_fault = steps.try_report(
                        config, model, cohort, scored.frame, groups, page
                    )
        with _logging(workspace, model, folder):
            fate = _log_study(config, model, folder)
            if scored is not None:
                _log_scoring(config, scored)
    written = [entry for entry in (MODEL, SCORES, REPORT, *TABLES) if (folder / entry).exists()]
    print(
        *describe_fit(model, alpha=config.alpha, target=config.target),
        *describe_groups(averages),
        *(describe_scores(scored.summary) if scored else []),
        f"Written to {folder}: {', '.join(written)}.",
        fate,
        sep="\n",
    )
    if report_fault:
        raise HITSError(f"The report failed: {report_fault} All the rest is whole in {folder}.")


@contextmanager
def _logging(workspace: Workspace, model: HITSModel, written: Path | str) -> Iterator[None]:
    log.info("Logging to MLflow")
    try:
        engine = "local" if workspace.spark is None else "spark"
        tracking.log_results({"engine": engine, "pair": [model.treated, model.control]})
        yield
    except HITSError as error:
        error.add_note(f"The work itself is done, and the output is whole in {written}.")
        raise


def _log_study(config: Config, model: HITSModel, folder: Path) -> str:
    """Returns the sentence that says what became of the model."""
    tracking.log_fit(model, alpha=config.alpha, target=config.target)
    files = [folder / name for name in (*TABLES, REPORT) if (folder / name).exists()]
    tracking.log_results({"by": config.by}, files=files)
    if model.estimator.keep_rows:
        return "The model holds patients' rows, so it was neither logged to MLflow nor registered."
    name = config.registered_model_name
    with redirect_stderr(io.StringIO()):  # MLflow would announce the version too
        logged = tracking.log_model(model, registered_model_name=name)
    if name is None:
        return f"Logged to MLflow as {logged.model_uri}."
    return f"Registered in MLflow as {name}, version {logged.registered_model_version}."


def _log_scoring(config: Config, scored: steps.Scored) -> None:
    tracking.log_results({"discoveries": config.discoveries, "output_format": config.output_format})
    tracking.log_scoring(scored.summary, options=scored.options, seconds=scored.seconds)
