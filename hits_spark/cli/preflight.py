"""What can be found wrong with a job before its long work begins."""

import math
import re
from dataclasses import fields
from typing import Any

from hits_spark.api.model import HITS
from hits_spark.cli.config import Config
from hits_spark.cli.output import is_remote
from hits_spark.cli.steps import BATCH, STAMPS, kept_columns
from hits_spark.cli.workspace import TYPED
from hits_spark.core.inference.averages import require_target
from hits_spark.engines import as_table, is_spark
from hits_spark.errors import HITSError
from hits_spark.files.formats import FORMATS
from hits_spark.postestimation.score_options import ScoreOptions
from hits_spark.postestimation.scoring import ALWAYS_ADDED, POOLED
from hits_spark.validation import require_alpha, require_choice, require_min_count, require_number


def checked_estimator(config: Config) -> HITS:
    for name in ("data", "treatment", "outcome"):
        config.required(name)
    require_alpha(config.alpha)
    require_target(config.target)
    require_min_count(config.min_count)
    estimator = HITS(**config.estimator_arguments())
    check_pair(config, estimator)
    if config.sparsity is not None and estimator.family != "gaussian":
        raise HITSError("`sparsity` is for family='gaussian'.")
    yes_or_no = estimator.family == "binomial" or (estimator.event and estimator.horizon is None)
    if config.pooled and yes_or_no and not estimator.direction_stated:
        raise HITSError(
            "`pooled` chooses an arm, so it needs to know whether the event is good or bad. Pass "
            "--lower-is-better for a harm, or --higher-is-better for a benefit."
        )
    return estimator


def checked_score_options(config: Config) -> ScoreOptions:
    config.required("data")
    require_choice("output_format", config.output_format, FORMATS)
    if (config.partition_by or config.append) and config.output_format not in TYPED:
        raise HITSError("`partition_by` and `append` need the format parquet, orc or delta.")
    return ScoreOptions(**{each.name: getattr(config, each.name) for each in fields(ScoreOptions)})


def check_nightly(config: Config) -> None:
    for name, most in (("max_drift", math.inf), ("max_flagged", 1)):
        if getattr(config, name) is not None:
            require_number(name, getattr(config, name), 0, most)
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
