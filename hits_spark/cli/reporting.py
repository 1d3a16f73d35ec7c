"""`hits report`."""

from pathlib import Path
from typing import Any

from hits_spark import mlflow as tracking
from hits_spark.api.model import HITSModel
from hits_spark.checks.finding import Finding, warn
from hits_spark.cli import output, preflight
from hits_spark.cli.config import Config
from hits_spark.cli.console import log
from hits_spark.cli.output import MODEL, REPORT
from hits_spark.cli.reading import read_patients
from hits_spark.cli.steps import paired
from hits_spark.cli.workspace import open_workspace
from hits_spark.mlflow.lineage import log_inputs
from hits_spark.mlflow.registry import origin
from hits_spark.options.calls import ReportOptions
from hits_spark.report import write_report

# Free even in a table that has been scored before.
_PREFIX = "hits_report"


def report(config: Config) -> None:
    """With `data`, the cohort is scored afresh: scores on disk may be another model's."""
    folder = output.checked_folder(config, [REPORT])
    with tracking.tracked_run("report", config.tracking_uri, config.experiment):
        with output.staged(folder, overwrite=config.overwrite) as stage:
            model = saved_model(config, folder)
            inputs = []
            if config.data is None:
                cautions = _write(config, model, stage / REPORT)
            else:
                with open_workspace(config) as workspace:
                    cohort = read_patients(workspace, config, model.estimator)
                    scores, inputs = _scores(config, model, cohort), workspace.inputs
                    cautions = _write(config, model, stage / REPORT, cohort, scores)
        if inputs:
            log_inputs(inputs)
        warn(*cautions)
        tracking.log_results(origin(model), files=[folder / REPORT])
    print(f"Written to {folder / REPORT}.")


def saved_model(config: Config, folder: Path) -> HITSModel:
    """Call it with `folder` staged, or a refit could replace the model under the job."""
    model = tracking.load_model(config.model or folder / MODEL)
    preflight.check_pair(config, model.estimator)
    return paired(config, model)


def _scores(config: Config, model: HITSModel, cohort: Any) -> Any:
    if len(model.arms) < 2:
        return model.expected_outcome(cohort, alpha=config.alpha, prefix=_PREFIX)
    return model.transform(
        cohort, config.alpha, config.margin, prefix=_PREFIX, pooled=config.pooled
    )


def _write(
    config: Config, model: HITSModel, path: Path, cohort: Any = None, scores: Any = None
) -> list[Finding]:
    log.info("Writing the report")
    return write_report(
        model,
        path,
        cohort=cohort,
        scores=scores,
        prefix=_PREFIX,
        **config.values(ReportOptions),
    )
