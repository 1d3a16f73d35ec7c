"""`hits evaluate`."""

from dataclasses import replace

from hits_spark import evaluation
from hits_spark import mlflow as tracking
from hits_spark.api.estimator import HITS
from hits_spark.api.model import HITSModel
from hits_spark.cli import preflight
from hits_spark.cli.config import Config
from hits_spark.cli.output import EVALUATION, checked_folder
from hits_spark.cli.report import saved_model
from hits_spark.cli.steps import read_patients
from hits_spark.cli.workspace import open_workspace
from hits_spark.core.settings import require_min_count
from hits_spark.errors import HITSError
from hits_spark.files.atomic import write_text
from hits_spark.mlflow.registry import origin

PAGE, NUMBERS = EVALUATION
_SETTINGS = ("folds", "groups", "propensity", "alpha", "margin")


def evaluate(config: Config) -> None:
    config.required("data")
    require_min_count(config.min_count)
    folder = checked_folder(config, [NUMBERS, PAGE])
    with tracking.tracked_run("evaluate", config.tracking_uri, config.experiment):
        tested = saved_model(config, folder) if config.folds is None else _estimator(config)
        estimator = tested.estimator if isinstance(tested, HITSModel) else tested
        with open_workspace(config) as workspace:
            found = evaluation.evaluate(
                tested,
                read_patients(workspace, config, estimator),
                folds=config.folds,
                groups=config.groups,
                propensity=config.propensity,
                alpha=config.alpha,
                margin=config.margin,
            )
        evaluation.write_evaluation(found, folder / PAGE, min_count=config.min_count)
        write_text(folder / NUMBERS, found.to_json())
        params = {name: getattr(config, name) for name in _SETTINGS}
        tracking.log_results(
            params | origin(found.model) | {"pair": [found.model.treated, found.model.control]},
            {f"evaluation/{name}": value for name, value in found.metrics().items()},
            [folder / PAGE, folder / NUMBERS],
        )
    print(f"{found}\nWritten to {folder}: {PAGE}, {NUMBERS}.")


def _estimator(config: Config) -> HITS:
    if config.model is not None:
        raise HITSError(
            "Give `model` to test it on held-out data, or `folds` to cross-fit; not both."
        )
    estimator = preflight.checked_estimator(config)
    if config.pair is None:
        return estimator
    treated, control = (estimator.arm_labels[estimator.arm_index(arm)] for arm in config.pair)
    return replace(estimator, treated=treated, control=control)
