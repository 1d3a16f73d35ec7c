"""The tables that a command is given."""

from dataclasses import replace
from typing import Any

from hits_spark.api.model import HITS, HITSModel
from hits_spark.checks.finding import finding, warn
from hits_spark.cli.config import Config
from hits_spark.cli.console import log
from hits_spark.cli.workspace import Workspace
from hits_spark.cohorts.building import build, definition_of
from hits_spark.cohorts.built import BuiltCohort
from hits_spark.cohorts.definition import Definition
from hits_spark.cohorts.layouts import with_codes
from hits_spark.errors import HITSError
from hits_spark.files.frames import with_arrow_maps
from hits_spark.files.options import ReadOptions
from hits_spark.files.read import read_frame


def read_patients(
    workspace: Workspace, config: Config, estimator: HITS, model: HITSModel | None = None
) -> Any:
    """The table in `data`, with its `codes`. Ids and categories keep their text as written.

    Or else the table that is built from events: with `at`, as it was for `model`.
    """
    if config.cohort is not None or config.at is not None:
        return read_cohort(workspace, config, model).patients
    id, labels = estimator.id, [estimator.cluster, *estimator.categorical]
    log.info("Opening the data")
    options = _options(config, tuple(name for name in (id, *labels) if name is not None))
    frame = workspace.read(config.required("data"), options)
    if config.codes is None:
        return workspace.spread(frame, config.partitions)
    if id is None:
        raise HITSError("`codes` are matched to patients by `id`, so name that column too.")
    patient, code = config.codes_patient or id, config.codes_code
    long = workspace.read(config.codes, ReadOptions(text_columns=(patient, code), beside=options))
    joined = with_codes(frame, long, id=id, patient=patient, code=code, value=config.codes_value)
    return workspace.spread(joined, config.partitions)


def read_study(workspace: Workspace, config: Config, estimator: HITS) -> tuple[Any, Any]:
    """The table of patients, and what to fit: that table, or the built cohort that holds it."""
    if config.at is not None:
        raise HITSError("`at` gives patients to score, who have no arm or outcome to fit.")
    if config.cohort is None:
        patients = read_patients(workspace, config, estimator)
        return patients, patients
    built = read_cohort(workspace, config)
    if not built.attrition["patients"].iloc[-1]:
        raise HITSError(f"Nobody enters the cohort.\n{built}")
    if estimator.outcome == "event":
        warn(finding("no-horizon"))
    return built.patients, built


def read_cohort(
    workspace: Workspace, config: Config, model: HITSModel | None = None
) -> BuiltCohort:
    if model is not None and (model.recruitment is not None or config.cohort is None):
        definition = definition_of(model)
    else:
        definition = Definition.of(config.required("cohort"))
    log.info("Building the cohort")
    records = workspace.open_records(config.required("data"), _options(config))
    built = build(records, definition, config.at)
    patients = built.patients
    if workspace.spark is None:
        patients = with_arrow_maps(patients, patients.columns.intersection(definition.map_columns))
    return replace(built, patients=workspace.spread(patients, config.partitions))


def read_code_names(config: Config) -> dict[str, str]:
    if config.code_names is None:
        return {}
    options = ReadOptions(beside=_options(config))
    table = read_frame(config.code_names, options)
    if len(table.columns) < 2:
        raise HITSError("`code_names` needs two columns: a code and its name.")
    # Again, now that the column is known: as numbers, the codes 250.1 and 250.10 would be one.
    table = read_frame(config.code_names, replace(options, text_columns=(table.columns[0],)))
    named = table.iloc[:, :2].dropna()
    return dict(zip(named.iloc[:, 0], named.iloc[:, 1].astype(str), strict=True))


def _options(config: Config, text_columns: tuple[str, ...] = ()) -> ReadOptions:
    return config.part(ReadOptions, text_columns=text_columns)
