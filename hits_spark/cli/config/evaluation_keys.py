"""The keys that say how to test a model."""

from hits_spark.cli.config.section import Section, key, shared_key


class Evaluating(Section):
    """evaluation"""

    folds: int | None = shared_key()
    groups: int = shared_key(4)
    propensity: float | None = key("in a trial, the known chance of the treated arm")
