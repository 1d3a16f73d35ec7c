"""The columns that are not features: who got what, how it went, and which rows count."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from hits_spark.core.arrays import Array
from hits_spark.errors import HITSError
from hits_spark.features.conditions import Condition
from hits_spark.features.readings import read_columns
from hits_spark.features.rules import Rules, column_names, texts
from hits_spark.tables.batch import Batch
from hits_spark.tables.labels import is_missing, quoted, value_key
from hits_spark.tables.schema import Schema
from hits_spark.validation import require_number

_COLUMNS = ("treatment", "outcome", "id", "cluster", "weight", "observed")
_NO_ARM, _OTHER_ARM = -1, -2


@dataclass(frozen=True, eq=False)
class Assignment:
    """The roles' values in a batch."""

    usable: Array
    left_out: Counter[str]  # by the first reason that applies
    arm: Array
    outcome: Array
    weight: Array
    cluster: Array | None
    observed: Array | None


@dataclass(frozen=True, kw_only=True)
class Roles:
    """See docs/configuration.md for each role."""

    treatment: str | None
    outcome: str
    treated: Any = None
    control: Any = None
    arms: Sequence[Any] = ()
    event: Any = None
    id: str | None = None
    cluster: str | None = None
    weight: str | None = None
    observed: str | None = None
    horizon: float | None = None
    where: Sequence[str] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "where", column_names(self.where))
        object.__setattr__(self, "arms", tuple(map(texts, self.arms)))
        for name in ("treated", "control", "event"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, texts(getattr(self, name)))
        if (self.treated is None) != (self.control is None):
            raise HITSError("Name both `treated` and `control`, or neither if they are 1 and 0.")
        if len(self.arms) == 1:
            raise HITSError("`arms` must name two arms or more.")
        if len(self._arm_of_key) < sum(map(len, self.arm_labels)):
            raise HITSError(f"The arms {quoted(self.arm_names)} must have different labels.")
        if (self.observed is None) != (self.horizon is None):
            raise HITSError("A censored outcome needs both `observed` and `horizon`.")
        if self.horizon is not None:
            require_number("horizon", self.horizon, 1e-300, math.inf)
        if self.outcome == self.treatment:
            raise HITSError(f"{self.outcome!r} cannot be both the treatment and the outcome.")
        _ = self.conditions, self.pair  # both raise now, and not in the middle of a fit

    @property
    def arm_labels(self) -> Sequence[tuple[str, ...]]:
        if self.treatment is None:
            return [("all",)]
        return self.arms or [self.control or ("0",), self.treated or ("1",)]

    @property
    def arm_names(self) -> list[str]:
        return [" or ".join(labels) for labels in self.arm_labels]

    @property
    def pair(self) -> tuple[int, int]:
        """The arms that are compared unless others are asked for: treated, then control."""
        if self.treated is None or self.treatment is None:
            return 1, 0
        return self.arm_index(self.treated), self.arm_index(self.control)

    def arm_index(self, label: Any) -> int:
        first = texts(label)[0]
        if first in self.arm_names:
            return self.arm_names.index(first)
        if value_key(first) not in self._arm_of_key:
            raise HITSError(f"There is no arm {first!r}. The arms are {quoted(self.arm_names)}.")
        return self._arm_of_key[value_key(first)]

    @cached_property
    def conditions(self) -> list[Condition]:
        return [Condition.parse(text) for text in self.where]

    @property
    def columns(self) -> list[str]:
        return [getattr(self, role) for role in _COLUMNS if getattr(self, role) is not None]

    @property
    def event_column(self) -> str:
        """The column that `event` speaks of."""
        return self.outcome if self.observed is None else self.observed

    def inputs(self) -> dict[str, list[str]]:
        """The table's columns, as the arguments of `Schema.select`."""
        numbers = [self.outcome, self.weight, self.observed]
        labels = [self.treatment, self.cluster, None if self.event is None else self.event_column]
        for condition in self.conditions:
            (numbers if condition.is_numeric else labels).append(condition.column)
        return {
            "numbers": [name for name in numbers if name is not None],
            "labels": [name for name in labels if name is not None],
        }

    def matched_to(self, schema: Schema) -> "Roles":
        given = [role for role in _COLUMNS if getattr(self, role) is not None]
        names: dict[str, Any] = {role: schema.spelling(getattr(self, role)) for role in given}
        return replace(self, **names)

    def assign(self, batch: Batch, rules: Rules) -> Assignment:
        """Runs on an executor."""
        arm = self.arms_of(batch)
        outcome = self._numbers(batch, self.outcome, rules)
        no_outcome, observed = ~np.isfinite(outcome), None
        if self.observed is not None:
            flag = self._numbers(batch, self.observed, rules)
            observed = flag == 1
            no_outcome |= (outcome < 0) | ~np.isin(flag, (0, 1))
        weight, cluster, faults = self.sampling(batch, rules)
        met = [np.ones(len(batch), bool), *(condition(batch) for condition in self.conditions)]
        reasons = {
            "outside the row filter": ~np.logical_and.reduce(met),
            "no treatment": arm == _NO_ARM,
            "in another arm": arm == _OTHER_ARM,
            "no usable outcome": no_outcome,
            **faults,
        }
        usable, left_out = np.ones(len(batch), bool), Counter[str]()
        for reason, applies in reasons.items():
            left_out[reason] = int((usable & applies).sum())
            usable &= ~applies
        return Assignment(usable, +left_out, arm, outcome, weight, cluster, observed)

    def arms_of(self, batch: Batch) -> Array:
        """Each row's arm; negative if it is in none."""
        if self.treatment is None:
            return np.zeros(len(batch), int)
        return batch.labels(self.treatment).map(self._arm_of, int)

    def sampling(self, batch: Batch, rules: Rules) -> tuple[Array, Array | None, dict[str, Array]]:
        """Weights and clusters, where the batch has them, and the rows that lack one."""
        weight, cluster, faults = np.ones(len(batch)), None, {}
        if self.weight is not None:
            weight = self._numbers(batch, self.weight, rules)
            faults["no positive weight"] = ~(np.isfinite(weight) & (weight > 0))
        if self.cluster is not None:
            labels = batch.labels(self.cluster)
            cluster = labels.codes
            faults["no cluster"] = labels.map(is_missing, bool)
        return weight, cluster, faults

    def _arm_of(self, label: str) -> int:
        return self._arm_of_key.get(value_key(label), _NO_ARM if is_missing(label) else _OTHER_ARM)

    def _numbers(self, batch: Batch, column: str, rules: Rules) -> Array:
        if self.event is None or column != self.event_column:
            return read_columns(batch, [column], rules).values[:, 0]
        events, labels = set(map(value_key, self.event)), batch.labels(column)
        happened = labels.map(lambda label: value_key(label) in events, float)
        return np.where(rules.missing(column, labels), np.nan, happened)

    @cached_property
    def _arm_of_key(self) -> dict[str, int]:
        arms = enumerate(self.arm_labels)
        return {value_key(label): arm for arm, labels in arms for label in labels}
