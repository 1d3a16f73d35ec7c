"""Whom to give which arm, in a rule short enough for a card. See docs/reference/rules.md."""

from hits_spark.policy.learning import learn_rule
from hits_spark.policy.rule import Rule

__all__ = ["Rule", "learn_rule"]
