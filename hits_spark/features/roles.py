"""The columns that are not features: who got what, how it went, and which rows count."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from hits_spark.core.arrays import Array
from hits_spark.errors import HITSError
from hits_spark.features import reasons
from hits_spark.features.conditions import Condition
from hits_spark.features.encoding_options import EncodingOptions, column_names, texts
from hits_spark.features.problems import Problems
from hits_spark.features.readings import read_columns
from hits_spark.features.reasons import reason
from hits_spark.options.study import RoleOptions
from hits_spark.tables.batch import Batch
from hits_spark.tables.labels import is_missing, quoted, value_key
from hits_spark.tables.schema import Schema

_COLUMNS = ("treatment", "outcome", "id", "cluster", "weight", "observed", "exposure")
_NO_ARM, _OTHER_ARM = -1, -2


@dataclass(frozen=True, eq=False)
class Assignment:
    """The roles' values in a batch."""

    usable: Array
    left_out: Counter[str]  # by the first reason that applies
    lacks_outcome: Array  # and would otherwise be usable
    arm: Array
    outcome: Array
    weight: Array
    cluster: Array | None
    observed: Array | None  # 0 for censored, 1 for the event, 2 for a competing one
    exposure: Array  # by which the outcome was divided


@dataclass(frozen=True, kw_only=True)
class Roles(RoleOptions):
    def __post_init__(self) -> None:
        super().__post_init__()
        for role in _COLUMNS:
            if getattr(self, role) is not None:
                object.__setattr__(self, role, str(getattr(self, role)))
        object.__setattr__(self, "where", column_names(self.where))
        object.__setattr__(self, "arms", tuple(map(texts, self.arms)))
        for name in ("treated", "control", "event", "competing"):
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

        if self.observed is None and (self.competing is not None or self.censoring != "arm"):
            raise HITSError("`competing` and `censoring` are for a censored time: name `observed`.")
        if _keys(self.competing) & _keys(self.event_labels):
            raise HITSError("A label cannot be both the `event` and `competing`.")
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

    @property
    def event_labels(self) -> Sequence[str] | None:
        """None if the event's column is read as numbers."""
        return ("1",) if self.event is None and self.competing is not None else self.event

    def inputs(self) -> dict[str, list[str]]:
        """The table's columns, as the arguments of `Schema.select`."""
        numbers = [self.outcome, self.weight, self.observed, self.exposure]
        labels = [self.treatment, self.cluster, self.event_column if self.event_labels else None]
        for condition in self.conditions:
            (numbers if condition.is_numeric else labels).append(condition.column)
        return {
            "numbers": [name for name in numbers if name is not None],
            "labels": [name for name in labels if name is not None],
        }

    def matched_to(self, schema: Schema, problems: Problems) -> "Roles":
        """In the table's own spelling. A column that it lacks is noted, and if possible let go."""
        names: dict[str, Any] = {"where": [], "id": None, "cluster": None, "weight": None}
        for role in (role for role in _COLUMNS if getattr(self, role) is not None):
            with problems.noting():
                names[role] = schema.spelling(getattr(self, role))
        for text, assumed in zip(self.where, self.conditions, strict=True):
            with problems.noting():
                condition = Condition.parse(text, schema)
                condition = replace(condition, column=schema.spelling(condition.column))
                names["where"].append(text if condition == assumed else str(condition))
        return replace(self, **names)

    def assign(self, batch: Batch, rules: EncodingOptions) -> Assignment:
        """Runs on an executor."""
        arm = self.arms_of(batch)
        outcome, observed, lacking = self._outcomes(batch, rules)
        exposure, unexposed = self._positive(batch, self.exposure, reasons.NO_OUTCOME, rules)
        outcome, lacking = (
            outcome / np.where(np.isfinite(exposure) & (exposure > 0), exposure, 1),
            lacking | unexposed,
        )
        weight, cluster, unsampled = self.sampling(batch, rules)
        outside = list(self._outside(batch, rules, arm))
        usable, left_out = np.ones(len(batch), bool), Counter[str]()
        for why, applies in [*outside, *lacking.items(), *unsampled.items()]:
            left_out[why] += int((usable & applies).sum())
            usable &= ~applies
        barred = [applies for _, applies in outside] + list(unsampled.values())
        eligible = ~np.logical_or.reduce([np.zeros(len(batch), bool), *barred])
        return Assignment(
            usable, +left_out, eligible & ~usable, arm, outcome, weight, cluster, observed, exposure
        )

    def _outside(
        self, batch: Batch, rules: EncodingOptions, arm: Array
    ) -> Iterator[tuple[str, Array]]:
        """The rows that the study is not about, by reason."""
        judged = [(each.column, *each(batch, rules)) for each in self.conditions]
        for column, met, values in judged:
            yield reason(reasons.FILTERED, column, "fails it"), ~met & np.isfinite(values)
        for column, _, values in judged:
            yield from _gaps(reasons.FILTERED, column, values).items()
        if self.treatment is not None:
            yield reason(reasons.NO_TREATMENT, self.treatment, reasons.MISSING), arm == _NO_ARM
            yield reason(reasons.OTHER_ARM, self.treatment, "has another label"), arm == _OTHER_ARM

    def _outcomes(
        self, batch: Batch, rules: EncodingOptions
    ) -> tuple[Array, Array | None, dict[str, Array]]:
        """The outcome, whether its event was seen, and the rows that lack either."""
        kind, outcome = reasons.NO_OUTCOME, self._numbers(batch, self.outcome, rules)
        logged = self.outcome in (*rules.log, *rules.log1p)
        fault = reasons.NO_LOGARITHM if logged else reasons.UNREADABLE
        faults = _gaps(kind, self.outcome, outcome, fault)
        if self.observed is None:
            return outcome, None, faults
        flag = self._numbers(batch, self.observed, rules)
        faults[reason(kind, self.outcome, reasons.NEGATIVE)] = outcome < 0
        faults[reason(kind, self.observed, reasons.MISSING)] = np.isnan(flag)
        known = np.isin(flag, (0, 1) if self.competing is None else (0, 1, 2))
        faults[reason(kind, self.observed, reasons.NO_STATUS)] = ~known
        status = np.where(known, flag, 0).astype(bool if self.competing is None else np.int8)
        return outcome, status, faults

    def arms_of(self, batch: Batch) -> Array:
        """Each row's arm; negative if it is in none."""
        if self.treatment is None:
            return np.zeros(len(batch), int)
        return batch.labels(self.treatment).map(self._arm_of, int)

    def sampling(
        self, batch: Batch, rules: EncodingOptions
    ) -> tuple[Array, Array | None, dict[str, Array]]:
        """Weights and clusters, where the batch has them, and the rows that lack one."""
        weight, faults = self._positive(batch, self.weight, reasons.NO_WEIGHT, rules)
        cluster = None
        if self.cluster is not None:
            labels = batch.labels(self.cluster)
            cluster = labels.codes
            unknown = rules.missing(self.cluster, labels)
            faults[reason(reasons.NO_CLUSTER, self.cluster, reasons.MISSING)] = unknown
        return weight, cluster, faults

    def _positive(
        self, batch: Batch, column: str | None, kind: str, rules: EncodingOptions
    ) -> tuple[Array, dict[str, Array]]:
        """The column's values, or with no column ones; and the rows that have none above zero."""
        if column is None:
            return np.ones(len(batch)), {}
        values = self._numbers(batch, column, rules)
        faults = _gaps(kind, column, values)
        faults[reason(kind, column, reasons.NEGATIVE)] = values < 0
        faults[reason(kind, column, "is zero")] = values == 0
        return values, faults

    def _arm_of(self, label: str) -> int:
        return self._arm_of_key.get(value_key(label), _NO_ARM if is_missing(label) else _OTHER_ARM)

    def _numbers(self, batch: Batch, column: str, rules: EncodingOptions) -> Array:
        if self.event_labels is None or column != self.event_column:
            return read_columns(batch, [column], rules).values[:, 0]
        status = dict.fromkeys(_keys(self.event_labels), 1) | dict.fromkeys(
            _keys(self.competing), 2
        )
        labels = batch.labels(column)
        happened = labels.map(lambda label: status.get(value_key(label), 0), float)
        return np.where(rules.missing(column, labels), np.nan, happened)

    @cached_property
    def _arm_of_key(self) -> dict[str, int]:
        arms = enumerate(self.arm_labels)
        return {value_key(label): arm for arm, labels in arms for label in labels}


def _keys(labels: Sequence[str] | None) -> set[str]:
    return set(map(value_key, labels or ()))


def _gaps(
    kind: str, column: str, values: Array, fault: str = reasons.UNREADABLE
) -> dict[str, Array]:
    return {
        reason(kind, column, reasons.MISSING): np.isnan(values),
        reason(kind, column, fault): np.isinf(values),
    }
