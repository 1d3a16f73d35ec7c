"""`hits run` and `hits fit`. As in `jobs`, the output is published before anything is logged."""

import io
import traceback
from contextlib import redirect_stderr
from pathlib import Path
from typing import Any

import pandas as pd

from hits_spark import mlflow as tracking
from hits_spark.api.model import HITS, HITSModel
from hits_spark.checks.finding import finding, warn
from hits_spark.checks.thresholds import SMALLEST_SHOWN
from hits_spark.cli import jobs, output, preflight, steps
from hits_spark.cli.cohort_job import controls_of, describe_cohort, describe_controls, log_cohort
from hits_spark.cli.config import Config
from hits_spark.cli.console import log
from hits_spark.cli.jobs import log_scoring, logging_to_mlflow
from hits_spark.cli.output import MODEL, OF_A_FIT, REPORT, ROBUST, RULE, SCORES, TABLES
from hits_spark.cli.wording import describe_fit, describe_groups, describe_scores
from hits_spark.cli.workspace import open_workspace, read_code_names, read_study
from hits_spark.core.nuisance.cross_fitting import POPULATIONS
from hits_spark.display.text import interval, plain, printable
from hits_spark.engines import as_table
from hits_spark.errors import HITSError
from hits_spark.files.write import write_csv_file
from hits_spark.options.calls import AverageOptions, ReportOptions, ScoreOptions
from hits_spark.postestimation.averages import (
    DoublyRobustGroups,
    GroupScores,
    SubgroupAverages,
    group_names,
)
from hits_spark.postestimation.grouping import Grouping, too_many_groups
from hits_spark.postestimation.nuisances import Nuisances


def run(config: Config) -> None:
    _study("run", config, preflight.checked_score_options(config))


def fit(config: Config) -> None:
    _study("fit", config, None)


def _study(name: str, config: Config, options: ScoreOptions | None) -> None:
    """Fit; and with `options`, also score the cohort and write the report."""
    estimator, folder = preflight.checked_estimator(config), output.checked_folder(config, OF_A_FIT)
    _check_extras(config, estimator)
    scored = report_fault = rule = None
    with tracking.tracked_run(name, config.tracking_uri, config.experiment):
        if config.registered_model_name is not None:
            tracking.check_model_name(config.registered_model_name)
        with (
            output.staged(folder, overwrite=config.overwrite) as stage,
            open_workspace(config, output.in_the_way(folder, OF_A_FIT)) as workspace,
        ):
            cohort, whole = read_study(workspace, config, estimator)
            preflight.check_groups(config, cohort)
            if options is not None:
                preflight.check_scorable(config, cohort)
            model = steps.paired(config, estimator.fit(whole, code_names=read_code_names(config)))
            with output.rescuing(model, folder):
                model.save(stage / MODEL)
                groups = SubgroupAverages.of(model, cohort, config.by, config.target, config.alpha)
                overview = model.overview(**config.values(ReportOptions))
                nuisances = Nuisances(model, cohort, config.propensity, censoring=model.censoring)
                controls = controls_of(config, model, nuisances)
                overview = overview.checked_by_controls(controls and controls.averages)
                lines = [*describe_fit(model, overview), *describe_controls(controls)]
                if config.is_doubly_robust:
                    lines.append(write_robust_averages(config, model, nuisances, stage / ROBUST))
                lines += describe_groups(write_tables(model, groups, config, stage))
                lines += (printable(plain(sentence)) for sentence in groups.sentences())
                if config.rule:
                    rule = jobs.learn(config, model, nuisances)
                    jobs.write_rule(rule, stage)
                if options is not None:
                    target, page = str(stage / SCORES), stage / REPORT
                    scored = steps.write_scores(workspace, config, model, cohort, options, target)
                    parts = {"scores": scored.frame, "by": groups, "controls": controls}
                    report_fault = _try_report(
                        config, model, page, cohort=nuisances, rule=rule, **parts
                    )
        with logging_to_mlflow(workspace, model, folder):
            log_cohort(config, model, controls)
            fate = _log_study(config, model, folder)
            if scored is not None:
                log_scoring(config, scored)
            if rule is not None:
                jobs.log_rule(config, rule, folder)
    written = [
        entry for entry in (MODEL, SCORES, REPORT, *TABLES, *RULE) if (folder / entry).exists()
    ]
    print(
        *describe_cohort(config, model),
        *lines,
        *(describe_scores(scored.summary, config.alpha, overview.arm_label) if scored else []),
        *([rule] if rule else []),
        f"Written to {folder}: {', '.join(written)}.",
        fate,
        sep="\n",
    )
    if report_fault:
        raise HITSError(f"The report failed: {report_fault} All the rest is whole in {folder}.")


def _check_extras(config: Config, estimator: HITS) -> None:
    """Refuse now what would otherwise be refused only after the fit."""
    config.part(AverageOptions, propensity=None)
    if config.rule:
        jobs.check_rule(config, estimator.described())
    for arm in config.arm_names:
        estimator.arm_index(arm)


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


def _try_report(config: Config, model: HITSModel, path: Path, **parts: Any) -> str | None:
    """Returns what went wrong, if anything: a report is not worth the model and the scores."""
    log.info("Writing the report")
    try:
        from hits_spark.report import write_report

        warn(
            *write_report(model, path, prefix=config.prefix, **config.values(ReportOptions) | parts)
        )
    except Exception as error:
        path.unlink(missing_ok=True)
        if isinstance(error, HITSError):
            return str(error)
        # The place and not the message, which may quote a patient.
        place = traceback.extract_tb(error.__traceback__)[-1]
        return f"{type(error).__name__} at {Path(place.filename).name}:{place.lineno}."
    return None


def write_tables(
    model: HITSModel, subgroups: SubgroupAverages, config: Config, folder: Path
) -> pd.DataFrame:
    """Write the averages, the coefficients and any contrasts. Returns the averages."""
    tables = {
        "averages.csv": _averages(model, subgroups, config),
        "coefficients.csv": model.coefficients(alpha=config.alpha),
    }
    if config.contrasts:
        parts = {
            name: model.contrast(weights, alpha=config.alpha)
            for name, weights in config.contrasts.items()
        }
        tables["contrasts.csv"] = pd.concat(parts, names=["contrast"]).reset_index("contrast")
    for name, table in tables.items():
        write_csv_file(table, folder / name)
    return tables["averages.csv"]


def _averages(model: HITSModel, subgroups: SubgroupAverages, config: Config) -> pd.DataFrame:
    smallest = max(config.min_count, SMALLEST_SHOWN)
    parts = [
        model.average_effect(over=over, target=config.target, alpha=config.alpha).assign(
            by="", group=over
        )
        for over in ("all", "treated", "control")
    ]
    for column, table in subgroups.tables.items():
        if table is None:
            raise too_many_groups([column])
        parts.append(table.assign(by=column))
    averages = pd.concat(parts, ignore_index=True).set_index(["by", "group"]).reset_index()
    small = averages["patients"] < smallest
    if small.any():
        warn(finding("small-groups", groups=small.sum(), least=smallest))
    return averages[~small]


def write_robust_averages(
    config: Config, model: HITSModel, nuisances: Nuisances, path: Path
) -> str:
    """With the columns of averages.csv. Returns a sentence on the first row."""
    cohort, pair = as_table(nuisances.frame), model.compared
    steps = [GroupScores(pair, over, trim=config.trim) for over in POPULATIONS]
    groupings = (Grouping.of(cohort, [name], model.encoding) for name in config.by)
    steps += [GroupScores(pair, "all", grouping, config.trim) for grouping in groupings]
    averages, parts = (
        DoublyRobustGroups.of(Nuisances.of(model, nuisances), steps, config.target),
        [],
    )
    warn(*averages[0].findings)
    for step, groups in zip(steps, averages, strict=True):
        names = group_names(groups.labels.iloc[:, 0]) if step.by.columns else [step.over]
        parts.append(groups.table(config.alpha).assign(by="".join(step.by.columns), group=names))
    table = pd.concat(parts, ignore_index=True).set_index(["by", "group"]).reset_index()
    write_csv_file(table[table["patients"] >= max(config.min_count, SMALLEST_SHOWN)], path)
    everyone = table.iloc[0]
    return plain(f"Doubly robust, over {everyone.patients:,} patients: {interval(everyone)}.")
