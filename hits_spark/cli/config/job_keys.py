"""The keys that say where a job runs, writes and logs."""

from typing import Literal

from pydantic import PositiveInt

from hits_spark.cli.config.section import Names, Section, key, shared_key


class Engine(Section):
    """the engine"""

    engine: Literal["spark", "local"] | None = key("default: spark, or local if there is no Java")
    master: str | None = key("a Spark master or Connect URL (default: the session's, or local[*])")
    partitions: PositiveInt | None = key(
        "Spark tasks in each pass (default: enough for every core)"
    )


class Saved(Section):
    """the model"""

    model: str | None = key("a model's folder or MLflow URI (default: the one in output)")


class Output(Section):
    """output"""

    output: str | None = key("the folder to write to")
    overwrite: bool = shared_key(False)


class Writing(Section):
    """the table of scores"""

    keep: Names | None = key(
        "the input columns to write beside the id and the scores (default: all)"
    )
    partition_by: Names = key("columns whose values each get a folder of scores", [])


class Nightly(Section):
    """scheduled scoring"""

    append: str | None = key("add the scores as a batch with this label, or replace that batch")
    stamp: bool = key("add the model's name and version, and the time of scoring", False)
    max_drift: float | None = key("fail if a feature's mean moved by more standard deviations")
    max_flagged: float | None = key("fail if a larger share of rows is invalid or unsupported")


class Tracking(Section):
    """MLflow"""

    tracking_uri: str | None = key("default: the configured store, or else sqlite:///mlflow.db")
    registry_uri: str | None = key("default: the configured registry, or else the store's own")
    experiment: str | None = key("default: the configured experiment, or else hits")
    registered_model_name: str | None = key("register the fitted model under this name")
