"""Tracking, the model flavor and the registry. docs/reference/mlflow.md is the reference."""

from hits_spark.diagnostics.drift import summarise_scores
from hits_spark.mlflow.flavor import save_model
from hits_spark.mlflow.logbook import log_fit, log_results, log_scoring
from hits_spark.mlflow.registry import check_model_name, load_model, log_model
from hits_spark.mlflow.runs import tracked_run

__all__ = [
    "check_model_name",
    "load_model",
    "log_fit",
    "log_model",
    "log_results",
    "log_scoring",
    "save_model",
    "summarise_scores",
    "tracked_run",
]
