"""The keys that say how to weight patients by their chance of treatment, and to learn a rule."""

from typing import Annotated

from pydantic import Field

from hits_spark.cli.config.section import Names, Section, key
from hits_spark.descriptions.causal_options import ROBUST_OPTIONS, RULE_OPTIONS

NumberOrColumn = Annotated[float | str, Field(union_mode="left_to_right")]


class Assigning(Section):
    """the chance of treatment"""

    propensity: NumberOrColumn | None = key(ROBUST_OPTIONS["propensity"])


class Averaging(Section):
    """doubly robust averages"""

    estimator: str = key(ROBUST_OPTIONS["estimator"], "outcome_model")
    trim: float = key(ROBUST_OPTIONS["trim"], 0.0)


class Ruling(Section):
    """the rule"""

    rule: bool = key("learn a rule too; or in `evaluate`, value one", False)
    depth: int = key(RULE_OPTIONS["depth"], 2)
    rule_features: Names | None = key(RULE_OPTIONS["features"])
    cost: float | dict[str, float] = key(RULE_OPTIONS["cost"], 0.0)
    held_out: float = key(RULE_OPTIONS["held_out"], 0.25)
    min_leaf: int = key(RULE_OPTIONS["min_leaf"], 30)
