"""What a run records of a built cohort: its definition, its attrition and its negative controls."""

from dataclasses import asdict

import mlflow

from hits_spark.checks.thresholds import SMALLEST_SHOWN
from hits_spark.cohorts.built import Recruitment
from hits_spark.diagnostics.negative_controls import NegativeControls
from hits_spark.mlflow.logbook import log_results
from hits_spark.mlflow.runs import tracked_run
from hits_spark.mlflow.store import explained
from hits_spark.options.docstrings import documented


@documented(recruitment="that of a built cohort, or of a model that was fitted on one")
def log_recruitment(recruitment: Recruitment, min_count: int = SMALLEST_SHOWN) -> None:
    """Log the definition, and the attrition with its small counts suppressed."""
    counts = recruitment.counts(min_count)
    steps = recruitment.shown(counts)
    record = {
        "definition": asdict(recruitment.definition),
        "attrition": [list(steps.columns), *steps.to_numpy().tolist()],
        "problems": recruitment.problem_sentences(counts),
    }
    with tracked_run("cohort"), explained("log the cohort"):
        mlflow.log_dict(record, "cohort.json")


@documented(controls="a result of `negative_controls`")
def log_controls(controls: NegativeControls) -> None:
    """Log each control's risk ratio, their bias, and the calibrated average effect."""
    with tracked_run("controls"), explained("log the negative controls"):
        log_results(metrics=controls.metrics())
        mlflow.log_text(
            controls.table.to_json(orient="records", indent=1), "negative_controls.json"
        )
