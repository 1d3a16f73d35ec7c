"""What to call the treatment and the outcome, where their columns' names would not do."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True, kw_only=True)
class DisplayNames:
    treatment_name: str | None = None
    arm_names: Mapping[str, str] = field(default_factory=dict)  # by the arm's label
    outcome_name: str | None = None
    outcome_unit: str | None = None
