"""Test a model's effects on patients that it has not seen. See docs/reference/evaluation.md."""

from hits_spark.evaluation.result import Evaluation, plot_calibration, plot_uplift, write_evaluation
from hits_spark.evaluation.run import evaluate

__all__ = ["Evaluation", "evaluate", "plot_calibration", "plot_uplift", "write_evaluation"]
