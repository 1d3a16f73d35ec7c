"""What a fit saw and did: counts and names, and no patient's values."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from hits_spark.checks.finding import Finding


@dataclass(frozen=True)
class Summary:
    rows: int  # in the table
    patients: dict[str, int]  # used, by arm
    left_out: dict[str, int]  # rows, by kind of reason
    imputed: dict[str, int]  # cells, by column
    unreadable: dict[str, int]  # cells, by column; their rows are left out
    dropped: dict[str, str]  # columns, levels and codes, with the reason
    outcome_means: dict[str, float]  # by arm, unadjusted
    warnings: Sequence[Finding]
    passes: Sequence[tuple[str, float]]  # over the table, each with its seconds
    seconds: float
    reasons: dict[str, int] = field(default_factory=dict)  # `left_out`, with the column at fault
    yes_or_no: bool = False  # the outcome, whatever the family
    revealing: Sequence[str] | None = None  # columns with few carriers, if they were counted

    def __post_init__(self) -> None:
        object.__setattr__(self, "reasons", self.reasons or self.left_out)
