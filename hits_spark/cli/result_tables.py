"""The tables of results that a fit writes."""

from pathlib import Path

import pandas as pd

from hits_spark.api.model import HITSModel
from hits_spark.api.subgroups import SubgroupAverages
from hits_spark.cli.config import Config
from hits_spark.cli.console import log
from hits_spark.display.disclosure import SMALLEST_SHOWN
from hits_spark.files.write import write_csv_file
from hits_spark.postestimation.grouping import too_many_groups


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
