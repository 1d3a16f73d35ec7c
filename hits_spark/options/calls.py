"""The options of what is done with a model. One that several calls share has its own record."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import inf
from numbers import Integral
from typing import Any, Literal

from hits_spark.checks.thresholds import SMALLEST_SHOWN
from hits_spark.errors import HITSError
from hits_spark.options.declaration import Options, option

_ANY_NUMBER = (-1e300, inf)
# Propensities are kept this far from 0, so that no patient counts for more than 100.
CLIP = 0.01


@dataclass(frozen=True, kw_only=True)
class Level(Options):
    alpha: float = option(
        "one minus the intervals' level, and the tests' level", 0.05, within=(1e-12, 0.5 + 1e-12)
    )


@dataclass(frozen=True, kw_only=True)
class Margin(Options):
    margin: float = option(
        "by how much an arm must be better to be recommended", 0.0, within=_ANY_NUMBER
    )


@dataclass(frozen=True, kw_only=True)
class Target(Options):
    target: Literal["sample", "population"] = option(
        "whom an average is of: the sample itself, or the population that it came from", "sample"
    )


@dataclass(frozen=True, kw_only=True)
class Assigning(Options):
    propensity: float | str | None = option(
        "the known chance of the treated arm, or a column that holds it (default: fitted)",
        within=(CLIP, 1 - CLIP),
    )


@dataclass(frozen=True, kw_only=True)
class MinCount(Options):
    """small counts"""

    min_count: int = option("show no count of patients below this", SMALLEST_SHOWN, within=(1, inf))


@dataclass(frozen=True, kw_only=True)
class Deciding(Margin, Level):
    """intervals and recommendations"""

    pooled: bool = option(
        "add the pooled effect, the chance that treatment is better, and a choice", False
    )


@dataclass(frozen=True, kw_only=True)
class ScoreOptions(Deciding):
    """scoring"""

    prefix: str = option("how the names of the scores' columns start", "ite")
    details: bool = option("add each arm's expected outcome, and the detectable effect", False)
    power_at: float | None = option(
        "add the power to find a benefit of this size", within=_ANY_NUMBER
    )
    sparsity: int | None = option(
        "add the interval that assumes at most so many features matter", within=(1, inf)
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.prefix:
            raise HITSError("`prefix` must not be empty.")


@dataclass(frozen=True, kw_only=True)
class Averaging(Assigning, Target, Level):
    """averages"""

    estimator: Literal["outcome_model", "doubly_robust"] = option(
        "outcome_model, or doubly_robust, which also holds if only the propensity's model is right",
        "outcome_model",
    )
    trim: float = option(
        "for doubly_robust: leave out the patients whose chance of either arm is below this",
        0.0,
        within=(0, 0.5),
    )

    @property
    def is_doubly_robust(self) -> bool:
        return self.estimator == "doubly_robust"


@dataclass(frozen=True, kw_only=True)
class AverageOptions(Averaging):
    over: Literal["all", "treated", "control", "overlap"] = option(
        "all, treated or control; or for doubly_robust, overlap: each patient counts by how likely "
        "both arms were",
        "all",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        weighted = self.propensity is not None or self.trim or self.over == "overlap"
        if weighted and not self.is_doubly_robust:
            raise HITSError(
                "`propensity`, `trim` and over='overlap' need estimator='doubly_robust'."
            )


@dataclass(frozen=True, kw_only=True)
class DisplayNames(Options):
    """display names"""

    treatment_name: str | None = option("what the summary and the report call the treatment")
    arm_names: Mapping[Any, str] = option("by label, what they call each arm", {})
    outcome_name: str | None = option("what they call the outcome, or the event")
    outcome_unit: str | None = option("the outcome's unit")

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "arm_names", self.arm_names or {})


@dataclass(frozen=True, kw_only=True)
class ReportOptions(DisplayNames, MinCount, Margin, Assigning, Target, Level):
    """the report"""

    by: Sequence[str] = option("columns whose groups each get an average effect", ())


@dataclass(frozen=True, kw_only=True)
class RuleOptions(DisplayNames, Assigning, Level):
    """the rule"""

    depth: int = option("the most questions that the rule asks of a patient: 1, 2 or 3", 2)
    cost: float | Mapping[Any, float] = option(
        "what an arm other than the control must gain to be worth giving, in the outcome's units; "
        "or a cost for each arm, by label",
        0.0,
        within=_ANY_NUMBER,
    )
    held_out: float = option(
        "the share of patients who are kept from the search, to value the rule on",
        0.25,
        within=(0, 0.9),
    )
    min_leaf: int = option(
        "the fewest patients that the rule may single out", 30, within=(SMALLEST_SHOWN, inf)
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        depth = self.depth
        if isinstance(depth, bool) or not isinstance(depth, Integral) or not 1 <= depth <= 3:
            raise HITSError(f"depth must be 1, 2 or 3, not {depth!r}.")


@dataclass(frozen=True, kw_only=True)
class EvaluationOptions(Deciding, Assigning, Level):
    """evaluation"""

    folds: int | None = option(
        "cross-fit the study on so many folds, in place of a fitted model", within=(2, 101)
    )
    groups: int = option(
        "quantile groups of the predicted effect, for calibration", 4, within=(2, 101)
    )


@dataclass(frozen=True, kw_only=True)
class FileOptions(Options):
    """reading a file"""

    format: str | None = option(
        "parquet, csv, orc, jsonl, feather, delta, xlsx, xls, sas7bdat, xpt, dta or sav "
        "(default: detected)"
    )
    encoding: str | None = option("of a text file (default: detected)")
    delimiter: str | None = option("of a CSV file (default: detected)")
    decimal: str | None = option("the decimal mark of a CSV file (default: detected)")
    header_row: int | None = option("the line that holds the column names (default: detected)")
    sheet: str | None = option("of a workbook")
