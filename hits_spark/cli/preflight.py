"""What can be found wrong with a job before its long work begins."""

import re
from typing import Any

from hits_spark.api.model import HITS
from hits_spark.cli.config import Config
from hits_spark.cli.output import is_remote
from hits_spark.cli.steps import BATCH, STAMPS, kept_columns
from hits_spark.cli.workspace import TYPED
from hits_spark.engines import as_table, is_spark
from hits_spark.errors import HITSError, require_choice
from hits_spark.files.formats import FORMATS
from hits_spark.options.calls import ReportOptions, ScoreOptions
from hits_spark.options.study import STUDY
from hits_spark.postestimation.scoring import ALWAYS_ADDED, POOLED, require_scorable


def checked_estimator(config: Config) -> HITS:
    for name in ("data", "treatment", "outcome"):
        config.required(name)
    config.part(ReportOptions)
    estimator = HITS(**config.values(*STUDY))
    check_pair(config, estimator)
    require_scorable(estimator.described(), config.part(ScoreOptions))
    return estimator


def checked_score_options(config: Config) -> ScoreOptions:
    config.required("data")
    require_choice("output_format", config.output_format, FORMATS)
    if (config.partition_by or config.append) and config.output_format not in TYPED:
        raise HITSError("`partition_by` and `append` need the format parquet, orc or delta.")
    return config.part(ScoreOptions)


def check_nightly(config: Config) -> None:

    if config.append is None:
        return
    if not re.fullmatch(r"[A-Za-z0-9][\w.:-]{0,99}", config.append, re.ASCII):
        raise HITSError(
            "`append` takes a label of letters, digits and . : - _, such as 2025-01-31."
        )
    if config.output_format == "delta" and not is_remote(config.required("output")):
        raise HITSError("To append to a Delta table, give the output as a URI or as table:NAME.")


def check_pair(config: Config, estimator: HITS) -> None:
    pair = config.pair
    if pair is not None and not len(pair) == len(set(map(estimator.arm_index, pair))) == 2:
        raise HITSError("`pair` names two different arms: the treated, then the control.")


def check_groups(config: Config, cohort: Any) -> None:
    as_table(cohort).schema.select(labels=config.by)


def check_scorable(config: Config, patients: Any) -> None:
    spark_only = config.output_format == "delta" or is_remote(config.required("output"))
    if spark_only and not is_spark(patients):
        raise HITSError("Only Spark can write delta, or to a URI or a table. Use --engine spark.")
    optional = {"discoveries": ["_discovery"], "pooled": POOLED, "stamp": STAMPS, "append": [BATCH]}
    ends = [
        *ALWAYS_ADDED,
        *(end for key in optional if getattr(config, key) for end in optional[key]),
    ]
    schema, added = as_table(patients).schema, [config.prefix + end for end in ends]
    schema.require_free(added)
    kept_columns(config, None, patients)
    schema.select(labels=[n for n in config.partition_by if not n.startswith(f"{config.prefix}_")])
