"""A rule that says whom to give which arm, short enough for a card. See docs/rules.md."""

from hits_spark.policy.learning import learn_rule
from hits_spark.policy.rule import Rule

__all__ = ["Rule", "learn_rule"]
