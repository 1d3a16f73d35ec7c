"""The tables of results that a fit writes."""

from pathlib import Path
from typing import Any

import pandas as pd

from hits_spark.api.model import HITSModel
from hits_spark.api.subgroups import SubgroupAverages
from hits_spark.cli.config import Config
from hits_spark.cli.console import log
from hits_spark.core.nuisance.doubly_robust import POPULATIONS
from hits_spark.display.disclosure import SMALLEST_SHOWN
from hits_spark.display.numbers import interval, plain
from hits_spark.engines import as_table
from hits_spark.files.write import write_csv_file
from hits_spark.postestimation.grouping import Grouping, too_many_groups
from hits_spark.postestimation.robust_averages import GroupScores, RobustAverages
from hits_spark.postestimation.robust_scorer import cross_fitted
from hits_spark.tables.labels import label_of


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
        log.warning("%d group(s) of under %d patients get no average.", small.sum(), smallest)
    return averages[~small]


def write_robust_averages(config: Config, model: HITSModel, frame: Any, path: Path) -> str:
    """With the columns of averages.csv. Returns a sentence on the first row."""
    groupings = [Grouping.of(as_table(frame), [name], model.encoding) for name in config.by]
    cohort, scorer = cross_fitted(model, frame, config.propensity, [g.inputs for g in groupings])
    steps = [GroupScores(scorer, over, trim=config.trim) for over in POPULATIONS]
    steps += [GroupScores(scorer, "all", grouping, config.trim) for grouping in groupings]
    parts = []
    for step in steps:
        averages = RobustAverages.of(cohort, step, config.target)
        for caution in averages.warnings if step is steps[0] else ():
            log.warning("%s", caution)
        values = averages.labels.iloc[:, 0] if step.by.columns else [step.over]
        groups = ["(missing)" if pd.isna(value) else label_of(value) for value in values]
        parts.append(averages.table(config.alpha).assign(by="".join(step.by.columns), group=groups))
    table = pd.concat(parts, ignore_index=True).set_index(["by", "group"]).reset_index()
    write_csv_file(table[table["patients"] >= max(config.min_count, SMALLEST_SHOWN)], path)
    everyone = table.iloc[0]
    return plain(f"Doubly robust, over {everyone.patients:,} patients: {interval(everyone)}.")
