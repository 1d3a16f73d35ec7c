"""Every key of a YAML file. Each is also a flag of the subcommands that use its section."""

from typing import Any

from hits_spark.cli.config.causal_keys import Assigning, Averaging, Ruling
from hits_spark.cli.config.data_keys import Data
from hits_spark.cli.config.evaluation_keys import Evaluating
from hits_spark.cli.config.job_keys import Engine, Nightly, Output, Saved, Tracking, Writing
from hits_spark.cli.config.result_keys import Naming, Reporting, Scoring, Simulation, Tables
from hits_spark.cli.config.study_keys import Study
from hits_spark.errors import HITSError


class Config(
    Data,
    Engine,
    Study,
    Tables,
    Scoring,
    Reporting,
    Naming,
    Evaluating,
    Assigning,
    Averaging,
    Ruling,
    Saved,
    Writing,
    Nightly,
    Output,
    Tracking,
    Simulation,
):
    def report_options(self) -> dict[str, Any]:
        """The keys that are also arguments of `write_report`."""
        shared = {"target", "alpha", "margin", "min_count", "propensity"}
        return self.model_dump(include=shared) | self.display_names()

    def required(self, name: str) -> Any:
        if getattr(self, name) is None:
            raise HITSError(f"Give --{name.replace('_', '-')}, or `{name}` in a YAML file.")
        return getattr(self, name)
