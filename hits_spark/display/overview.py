"""What a model alone can say, from plain values."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from hits_spark.display.disclosure import Counts
from hits_spark.display.numbers import level, limits, number, p_value


@dataclass(frozen=True, eq=False)
class Overview:
    treatment: str | None
    outcome: str
    binary: bool
    higher_is_better: bool
    patients: Mapping[str, int]  # by arm
    left_out: Mapping[str, int]
    columns: int
    compared: tuple[str, str] | None
    alpha: float
    average: Any  # a row of `average_effect`
    heterogeneity: float | None  # the p-value
    warnings: Sequence[str]

    def arm_label(self, arm: str) -> str:
        return f"{self.treatment} = {arm}" if self.compared else "All patients"

    def sentences(self, counts: Counts) -> Iterator[str]:
        patients, outcome, average = counts(sum(self.patients.values())), self.outcome, self.average
        patients = f"about {patients}" if counts.step > 1 else patients
        if self.compared is None or self.heterogeneity is None:
            yield f"This model of {outcome} in {patients} patients has no treatment, so no effect."
            return
        treated, control = map(self.arm_label, self.compared)
        yield (
            f"In {patients} patients, {outcome} is estimated to be "
            f"{number(abs(average.estimate), average.se)} "
            f"{'higher' if average.estimate > 0 else 'lower'} on average with {treated} than with "
            f"{control} (difference {number(average.estimate, average.se)}, {level(self.alpha)} "
            f"interval {limits(average)})."
        )
        higher, p = self.higher_is_better, self.heterogeneity
        if average.lower <= 0 <= average.upper:
            yield (
                "The interval includes no effect, so neither arm is shown to be better on average."
            )
        else:
            better = treated if (average.estimate > 0) == higher else control
            yield f"Taking {'higher' if higher else 'lower'} as better, that favours {better}."
        effect = "odds ratio" if self.binary else "effect"
        evidence = "evidence" if p < self.alpha else "no clear evidence"
        yield f"There is {evidence} that the {effect} differs between patients ({p_value(p, 'p')})."

    def cautions(self, counts: Counts) -> Iterator[str]:
        yield from map(counts.within, self.warnings)
        if self.compared and self.average.status == "unsupported":
            yield (
                "Some patients have a feature that one arm never had, so for them the average "
                "effect is an extrapolation."
            )
