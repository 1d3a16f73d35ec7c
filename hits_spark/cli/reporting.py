"""`hits report`."""

import warnings
from pathlib import Path
from typing import Any

from hits_spark import mlflow as tracking
from hits_spark.api.model import HITSModel
from hits_spark.cli import preflight
from hits_spark.cli.config import Config
from hits_spark.cli.console import log
from hits_spark.cli.output import MODEL, REPORT, checked_folder
from hits_spark.cli.reading import read_patients
from hits_spark.cli.steps import paired
from hits_spark.cli.workspace import open_workspace
from hits_spark.errors import HITSWarning
from hits_spark.mlflow.lineage import log_inputs
from hits_spark.mlflow.registry import origin
from hits_spark.report import write_report

# Free even in a table that has been scored before.
_PREFIX = "hits_report"


def report(config: Config) -> None:
    """With `data`, the cohort is scored afresh: scores on disk may be another model's."""
    folder = checked_folder(config, [REPORT])
    with tracking.tracked_run("report", config.tracking_uri, config.experiment):
        model = saved_model(config, folder)
        if config.data is None:
            cautions = _write(config, model, folder / REPORT)
        else:
            with open_workspace(config) as workspace:
                cohort = read_patients(workspace, config, model.estimator)
                scores = (
                    model.transform(
                        cohort, config.alpha, config.margin, prefix=_PREFIX, pooled=config.pooled
                    )
                    if model.arms[1:]
                    else model.expected_outcome(cohort, alpha=config.alpha, prefix=_PREFIX)
                )
                cautions = _write(config, model, folder / REPORT, cohort, scores)
                log_inputs(workspace.inputs)
        for warning in cautions:
            warnings.warn(warning, HITSWarning, stacklevel=1)
        tracking.log_results(origin(model), files=[folder / REPORT])
    print(f"Written to {folder / REPORT}.")


def saved_model(config: Config, folder: Path) -> HITSModel:
    model = tracking.load_model(config.model or folder / MODEL)
    preflight.check_pair(config, model.estimator)
    return paired(config, model)


def _write(
    config: Config, model: HITSModel, path: Path, cohort: Any = None, scores: Any = None
) -> list[str]:
    log.info("Writing the report")
    return write_report(
        model,
        path,
        cohort=cohort,
        scores=scores,
        by=config.by,
        prefix=_PREFIX,
        **config.report_options(),
    )
