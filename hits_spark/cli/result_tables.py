"""The tables of results that a fit writes."""

from pathlib import Path

import pandas as pd

from hits_spark.api.model import HITSModel
from hits_spark.checks.finding import finding, warn
from hits_spark.checks.thresholds import SMALLEST_SHOWN
from hits_spark.cli.config import Config
from hits_spark.core.nuisance.doubly_robust import POPULATIONS
from hits_spark.display.numbers import interval, plain
from hits_spark.engines import as_table
from hits_spark.files.write import write_csv_file
from hits_spark.postestimation.averages import DoublyRobustGroups, GroupScores
from hits_spark.postestimation.grouping import Grouping, too_many_groups
from hits_spark.postestimation.nuisances import Nuisances
from hits_spark.postestimation.subgroups import SubgroupAverages, group_names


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
