"""The table of doubly robust averages that a fit writes on request."""

from pathlib import Path
from typing import Any

import pandas as pd

from hits_spark.api.model import HITSModel
from hits_spark.cli.config import Config
from hits_spark.cli.console import log
from hits_spark.core.nuisance.robust_scores import POPULATIONS
from hits_spark.display.disclosure import SMALLEST_SHOWN
from hits_spark.display.numbers import interval, plain
from hits_spark.engines import as_table
from hits_spark.files.write import write_csv_file
from hits_spark.postestimation.grouping import Grouping
from hits_spark.postestimation.robust_averages import GroupScores, RobustAverages
from hits_spark.postestimation.robust_scorer import cross_fitted
from hits_spark.tables.labels import label_of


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
