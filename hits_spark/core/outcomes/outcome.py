"""What an effect is an effect on, and which way is better: the one place that decides."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum

from hits_spark.checks.catalog import STATE_THE_DIRECTION
from hits_spark.checks.finding import Finding, Words, finding, spelt
from hits_spark.core.outcomes.family import Family
from hits_spark.errors import HITSError
from hits_spark.options.study import Direction, RoleOptions


class Scale(Enum):
    MEASUREMENT = "size of"
    RISK = "risk of"
    RATE = "count or cost of"
    TIME_UNTIL = "time until"
    TIME_LOST = "time lost to"


@dataclass(frozen=True)
class Outcome:
    family: Family
    roles: RoleOptions
    direction: Direction
    label: str  # of its column, after any logarithm
    yes_or_no: bool = False  # as the data show, whatever the family
    name: str | None = None  # what the user calls the outcome, or the event

    @property
    def scale(self) -> Scale:
        if self.family.is_risk or self.yes_or_no:
            return Scale.RISK
        if self.family.is_rate:
            return Scale.RATE
        if self.roles.horizon is None:
            return Scale.MEASUREMENT if self.roles.event is None else Scale.RISK
        return Scale.TIME_UNTIL if self.roles.competing is None else Scale.TIME_LOST

    @property
    def sign(self) -> int | None:
        """1 if higher is better and -1 if lower is. None if that is unknown: no arm is advised."""
        event_is, higher = self.direction.event_is, self.direction.higher_is_better
        if event_is is not None:
            return 1 if (event_is == "bad") == (self.scale is Scale.TIME_UNTIL) else -1
        if higher is not None:
            return 1 if higher else -1
        return 1 if self.scale in (Scale.MEASUREMENT, Scale.TIME_UNTIL) else None

    @property
    def tested_sign(self) -> int:
        """A one-sided test or a ranking is for the better side, or else for the higher."""
        return self.sign or 1

    def required_sign(self) -> int:
        if self.sign is None:
            cause = "A choice needs to know whether the event is good or bad."
            saved = "In Python, a fitted model takes it by `with_direction`."
            raise HITSError(spelt(Words(f"{cause} {STATE_THE_DIRECTION} {saved}", {})))
        return self.sign

    def require_one_direction(self) -> None:
        event_is, higher = self.direction.event_is, self.direction.higher_is_better
        if higher is not None and higher != (self.sign == 1):
            conflict = (
                f"`event_is={event_is!r}` conflicts with `higher_is_better={higher}`, since the "
                "effect is on {phrase}. Give `event_is` alone."
            )
            raise HITSError(spelt(Words(conflict, {"phrase": self.phrase})))

    def findings(self) -> Iterator[Finding]:
        if self.roles.treatment is None or self.direction.is_stated:
            return
        column = self.roles.observed or self.roles.outcome
        if self.sign is None:
            yield finding("direction-unknown", measure=self.scale.value, column=column)
        elif self.scale is Scale.TIME_UNTIL:
            yield finding("direction-assumed", column=column)

    @property
    def phrase(self) -> str:
        roles, name, is_risk = self.roles, self.name, self.family.is_risk
        if roles.horizon is not None:
            event = f"the risk of {name or 'the event'} by {roles.outcome} = {roles.horizon:g}"
            lost = self.scale is Scale.TIME_LOST
            time = f"the {roles.outcome} lost to the event" if lost else roles.outcome
            return event if is_risk else f"the mean of {name or time} up to {roles.horizon:g}"
        if roles.exposure is not None:
            return f"{name or self.label} per unit of {roles.exposure}"
        if name is not None:
            return f"the risk of {name}" if is_risk or roles.event is not None else name
        if roles.event is not None:
            return f"the risk that {roles.outcome} is {' or '.join(roles.event)}"
        return f"the risk of {roles.outcome}" if is_risk else self.label

    @property
    def timing(self) -> str:
        """What the better arm does to a timed event, as the end of a sentence."""
        if self.roles.horizon is None or self.sign is None:
            return ""
        later = (self.sign == 1) == (self.scale is Scale.TIME_UNTIL)
        return f", so that the event comes {'later' if later else 'sooner'}"

    @property
    def aim(self) -> str:
        return f"to {'raise' if self.required_sign() == 1 else 'lower'} {self.phrase}{self.timing}"

    @property
    def assumption(self) -> str:
        """A sentence to follow advice, if its direction was only assumed."""
        if self.direction.is_stated or self.sign is None:
            return ""
        usual = "a later event" if self.scale is Scale.TIME_UNTIL else "higher"
        return f"No direction was stated, so {usual} is taken as better."


NO_ADVICE = Words(
    "No arm is advised, since it was not stated whether the event is good or bad. "
    + STATE_THE_DIRECTION,
    {},
)
