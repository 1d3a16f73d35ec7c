"""The keys that say where a job runs, writes and logs."""

from typing import Literal

from hits_spark.cli.config.section import Section, key, shared_key


class Engine(Section):
    """the engine"""

    engine: Literal["spark", "local"] | None = key("default: spark, or local if there is no Java")
    master: str | None = key("a Spark master or Connect URL (default: the session's, or local[*])")


class Saved(Section):
    """the model"""

    model: str | None = key("a model's folder or MLflow URI (default: the one in output)")


class Output(Section):
    """output"""

    output: str | None = key("the folder to write to")
    overwrite: bool = shared_key(False)


class Tracking(Section):
    """MLflow"""

    tracking_uri: str | None = key("default: the configured store, or else sqlite:///mlflow.db")
    experiment: str | None = key("default: the configured experiment, or else hits")
    registered_model_name: str | None = key("register the fitted model under this name")
