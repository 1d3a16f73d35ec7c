"""The keys that say how to test a model."""

from hits_spark.cli.config.section import Section, key, shared_key


class Evaluating(Section):
    """evaluation"""

    folds: int | None = shared_key()
    groups: int = shared_key(4)
    saved_rule: str | None = key("a rule's folder, to value it too")
