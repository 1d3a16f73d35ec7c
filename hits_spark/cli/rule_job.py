"""`hits rule`, and the steps of it that other jobs share."""

from pathlib import Path
from typing import Any

from hits_spark import mlflow as tracking
from hits_spark.api.model import HITSModel
from hits_spark.cli import output
from hits_spark.cli.config import Config
from hits_spark.cli.console import log
from hits_spark.cli.output import RULE
from hits_spark.cli.reading import read_patients
from hits_spark.cli.reporting import saved_model
from hits_spark.cli.workspace import open_workspace
from hits_spark.core.outcomes.outcome import Outcome
from hits_spark.files.atomic import write_text
from hits_spark.mlflow.lineage import log_inputs
from hits_spark.mlflow.registry import origin
from hits_spark.options.calls import RuleOptions
from hits_spark.policy import Rule, learn_rule
from hits_spark.policy.learning import require_a_choice

SAVED, CARD, SQL = RULE
_LOGGED = ("rule_features", "depth", "cost", "held_out", "min_leaf", "propensity")


def rule(config: Config) -> None:
    config.required("data")
    folder = output.checked_folder(config, RULE)
    with tracking.tracked_run("rule", config.tracking_uri, config.experiment):
        with output.staged(folder, overwrite=config.overwrite) as stage:
            model = saved_model(config, folder)
            check_rule(config, model.outcome)
            with open_workspace(config) as workspace:
                learned = learn(config, model, read_patients(workspace, config, model.estimator))
            write_rule(learned, stage)
        print(f"{learned}\nWritten to {folder}: {', '.join(RULE)}.")
        log_inputs(workspace.inputs)
        tracking.log_results(origin(model))
        log_rule(config, learned, folder)


def check_rule(config: Config, outcome: Outcome) -> None:
    config.part(RuleOptions)
    require_a_choice(outcome)


def learn(config: Config, model: HITSModel, cohort: Any) -> Rule:
    log.info("Learning the rule")
    return learn_rule(model, cohort, features=config.rule_features, **config.values(RuleOptions))


def write_rule(learned: Rule, folder: Path) -> None:
    learned.save(folder / SAVED)
    write_text(folder / CARD, f"{learned}\n")
    write_text(folder / SQL, f"{learned.sql()}\n")


def log_rule(config: Config, learned: Rule, folder: Path) -> None:
    tracking.log_results(
        {name: getattr(config, name) for name in _LOGGED},
        {f"rule/{name}": value for name, value in learned.metrics().items()},
        [folder / name for name in RULE],
    )
