"""`hits evaluate`."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from hits_spark import evaluation
from hits_spark import mlflow as tracking
from hits_spark.api.model import HITS, HITSModel
from hits_spark.cli import output, preflight, rule_job
from hits_spark.cli.config import Config, SavedRule
from hits_spark.cli.output import EVALUATION
from hits_spark.cli.reading import read_patients
from hits_spark.cli.reporting import saved_model
from hits_spark.cli.workspace import open_workspace
from hits_spark.errors import HITSError
from hits_spark.files.atomic import write_text
from hits_spark.mlflow.lineage import Input, log_inputs
from hits_spark.mlflow.registry import origin
from hits_spark.options.calls import EvaluationOptions, MinCount
from hits_spark.policy import Rule

PAGE, NUMBERS = EVALUATION


def evaluate(config: Config) -> None:
    config.required("data")
    MinCount.require(min_count=config.min_count)
    folder = output.checked_folder(config, [NUMBERS, PAGE])
    with tracking.tracked_run("evaluate", config.tracking_uri, config.experiment):
        with output.staged(folder, overwrite=config.overwrite) as stage:
            result, inputs = _evaluated(config, folder)
            evaluation.write_evaluation(result, stage / PAGE, min_count=config.min_count)
            write_text(stage / NUMBERS, result.to_json())
        log_inputs(inputs)
        params = config.values(EvaluationOptions, SavedRule) | {"rule": config.rule}
        tracking.log_results(
            params | origin(result.model) | {"pair": [result.model.treated, result.model.control]},
            {f"evaluation/{name}": value for name, value in result.metrics().items()},
            [folder / PAGE, folder / NUMBERS],
        )
    print(f"{result}\nWritten to {folder}: {PAGE}, {NUMBERS}.")


def _evaluated(config: Config, folder: Path) -> tuple[evaluation.Evaluation, list[Input]]:
    tested = saved_model(config, folder) if config.folds is None else _estimator(config)
    estimator = tested.estimator if isinstance(tested, HITSModel) else tested
    options = config.values(EvaluationOptions) | {"rule": _rule(config, estimator, folder)}
    with open_workspace(config) as workspace:
        patients = read_patients(workspace, config, estimator)
        return evaluation.evaluate(tested, patients, **options), workspace.inputs


def _rule(config: Config, estimator: HITS, folder: Path) -> Any:
    """A saved one; or under cross-fitting, how to learn each fold's."""
    if config.saved_rule is not None:
        return Rule.load(config.saved_rule)
    if not config.rule:
        return None
    if config.folds is None:
        return Rule.load(folder / rule_job.SAVED)
    rule_job.check_rule(config, estimator.described())
    # The next fold is what is held out.
    return partial(rule_job.learn, replace(config, held_out=0.0))


def _estimator(config: Config) -> HITS:
    if config.model is not None:
        raise HITSError(
            "Give `model` to test it on held-out data, or `folds` to cross-fit; not both."
        )
    estimator = preflight.checked_estimator(config)
    if config.pair is None:
        return estimator
    treated, control = (estimator.arm_labels[estimator.arm_index(arm)] for arm in config.pair)
    return estimator.set_params(treated=treated, control=control)
