"""The jobs on a saved model: `hits score`, `report`, `evaluate` and `rule`.

A job checks what it can, does the work, publishes its output, and only then logs to MLflow, so that
a store that fails loses nothing.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import mlflow

from hits_spark import evaluation
from hits_spark import mlflow as tracking
from hits_spark.api.model import HITS, HITSModel
from hits_spark.checks.finding import Finding, warn
from hits_spark.cli import output, preflight, steps
from hits_spark.cli.config import Config, SavedRule
from hits_spark.cli.console import log
from hits_spark.cli.output import BATCHES, EVALUATION, MODEL, REPORT, RULE, SCORES
from hits_spark.cli.steps import BeyondLimit, paired
from hits_spark.cli.wording import describe_scores
from hits_spark.cli.workspace import Workspace, open_workspace, read_patients
from hits_spark.core.outcomes.outcome import Outcome
from hits_spark.errors import HITSError
from hits_spark.files.atomic import write_text
from hits_spark.files.delivery import require_appendable
from hits_spark.files.formats import TABLE_PREFIX, canonical
from hits_spark.mlflow.logbook import Input, log_inputs
from hits_spark.mlflow.registry import origin
from hits_spark.mlflow.store import explained, reach
from hits_spark.options.calls import EvaluationOptions, MinCount, ReportOptions, RuleOptions
from hits_spark.policy import Rule, learn_rule
from hits_spark.policy.learning import require_a_choice
from hits_spark.report import write_report

_LOGGED_OF_SCORES = {"discoveries", "output_format", "append", "max_drift", "max_flagged"}


def score(config: Config) -> None:
    options = preflight.checked_score_options(config)
    preflight.check_nightly(config)
    if output.is_remote(config.required("output")):
        folder, source, target = None, config.required("model"), _remote_target(config)
    else:
        folder = output.checked_folder(config, [] if config.append else [SCORES])
        source, target = folder / MODEL, str(folder / SCORES)
    staging = output.staged(folder, overwrite=config.overwrite) if folder else nullcontext()
    with tracking.tracked_run("score", config.tracking_uri, config.experiment), ExitStack() as work:
        # The claim comes first, so that no refit can replace the model before its scores arrive.
        stage = work.enter_context(staging)
        model = saved_model(config, source)
        workspace = work.enter_context(open_workspace(config, [target]))
        workspace.spare({canonical(origin(model)["model_uri"])}, "the model")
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
    tracking.log_results({name: getattr(config, name) for name in _LOGGED_OF_SCORES})
    tracking.log_scoring(scored.summary, options=scored.options, seconds=scored.seconds)


# Free even in a table that has been scored before.
_PREFIX = "hits_report"


def report(config: Config) -> None:
    """With `data`, the cohort is scored afresh: scores on disk may be another model's."""
    folder = output.checked_folder(config, [REPORT])
    with tracking.tracked_run("report", config.tracking_uri, config.experiment):
        with output.staged(folder, overwrite=config.overwrite) as stage:
            model = saved_model(config, folder / MODEL)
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


def saved_model(config: Config, default: Path | str) -> HITSModel:
    """Call it with the output staged, or a refit could replace the model under the job."""
    model = tracking.load_model(config.model or default)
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


SAVED, CARD, SQL = RULE
_LOGGED_OF_A_RULE = ("rule_features", "depth", "cost", "held_out", "min_leaf", "propensity")


def rule(config: Config) -> None:
    config.required("data")
    folder = output.checked_folder(config, RULE)
    with tracking.tracked_run("rule", config.tracking_uri, config.experiment):
        with output.staged(folder, overwrite=config.overwrite) as stage:
            model = saved_model(config, folder / MODEL)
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
        {name: getattr(config, name) for name in _LOGGED_OF_A_RULE},
        {f"rule/{name}": value for name, value in learned.metrics().items()},
        [folder / name for name in RULE],
    )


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
    tested = saved_model(config, folder / MODEL) if config.folds is None else _estimator(config)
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
        return Rule.load(folder / SAVED)
    check_rule(config, estimator.described())
    # The next fold is what is held out.
    return partial(learn, replace(config, held_out=0.0))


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
