"""The arguments of `HITS`, which are also the keys of a study."""

from collections.abc import Mapping, Sequence
from dataclasses import MISSING, dataclass
from math import inf
from typing import Any, Literal

from hits_spark.options.declaration import Assumed, AssumedText, AssumedTruth, Options, option


@dataclass(frozen=True, kw_only=True)
class RoleOptions(Options):
    """the study"""

    treatment: str | None = option("the column that says who got what", MISSING)
    outcome: str = option("the outcome column", MISSING)
    treated: Any = option("the treatment's label for the treated arm (default: 1)", repeat=True)
    control: Any = option("the treatment's label for the control arm (default: 0)", repeat=True)
    arms: Sequence[Any] = option("the treatment's labels, for several arms", ())
    event: Any = option("the outcome's label that counts as 1", repeat=True)
    competing: Any = option(
        "for a censored time: the labels in observed of events that preclude the outcome",
        repeat=True,
    )
    id: str | None = option("the patient id column")
    cluster: str | None = option("the column that groups dependent rows: visits, or hospitals")
    weight: str | None = option("the sampling weight column")
    observed: str | None = option("for a censored time: the column that is 1 if the event was seen")
    horizon: float | None = option(
        "for a censored time: when the outcome is measured", within=(1e-300, inf)
    )
    censoring: Literal["arm", "features"] = option(
        "what leaving follow-up may depend on: the arm, or features too", "arm"
    )
    exposure: str | None = option(
        "for a count or a cost: the column of how long each patient was followed. The effect is "
        "then for one unit of it"
    )
    where: Sequence[str] = option(
        "conditions on the rows to fit, such as 'age >= 18'", (), repeat=True
    )


@dataclass(frozen=True, kw_only=True)
class EventIs(Options):
    """which outcome is better"""

    event_is: Literal["bad", "good"] | None = option(
        "bad or good: whether the event is a harm or a benefit, on whatever scale the effect is. "
        "Of a measurement, bad means that lower is better"
    )


@dataclass(frozen=True, kw_only=True)
class Direction(EventIs):
    """which outcome is better"""

    higher_is_better: bool | None = option(
        "whether a higher value is better, on the effect's own scale. Unless the direction is "
        "stated, it is assumed of a measurement or a time to an event, and no arm is advised for "
        "a risk",
        AssumedTruth(True),
        off="lower-is-better",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        higher = self.higher_is_better
        stated = None if higher is None or isinstance(higher, Assumed) else bool(higher)
        object.__setattr__(self, "higher_is_better", stated)

    @property
    def is_stated(self) -> bool:
        return self.event_is is not None or self.higher_is_better is not None


@dataclass(frozen=True, kw_only=True)
class FeatureOptions(Options):
    """the features"""

    features: Sequence[str] | None = option(
        "the columns known before treatment (default: every column with no other role)"
    )
    exclude: Sequence[str] = option(
        "columns that are not features. Any list of columns takes the wildcards * and ?", ()
    )
    categorical: Sequence[str] = option("columns of labels, whatever they look like", ())
    numeric: Sequence[str] = option("columns of measurements, whatever they look like", ())
    log1p: Sequence[str] = option("counts, to be used as log(1 + x)", ())
    log: Sequence[str] = option("positive values, to be used as log(x)", ())
    missing_values: Mapping[str, Any] = option("by column, values that mean unknown", {})
    units: Mapping[str, str] = option(
        "by column, the unit that its cells are written in (default: the one that they share)", {}
    )
    min_level_count: int = option("pool the levels with fewer patients", 5, within=(1, inf))
    min_prevalence: float = option(
        "drop the features that a smaller share of patients has", 0.0, within=(0, 1)
    )
    max_columns: int = option("refuse a wider design", 6000, within=(1, inf))
    screen: bool = option(
        "fit within max_columns by keeping the codes most related to outcome or treatment", False
    )
    expand: Sequence[str] = option("search for curved terms: splines, interactions, or both", ())
    expand_budget: int = option("the most columns that expand may add", 100, within=(1, inf))


@dataclass(frozen=True, kw_only=True)
class FitOptions(Options):
    """the fit"""

    family: str = option(
        "gaussian for a measurement, binomial for a yes or no, hazard for a time to an event, or "
        "poisson for a count or a cost",
        AssumedText("gaussian"),
    )
    measure: Literal["risk", "time"] | None = option(
        "for the hazard family: the risk by the horizon (the default); or the mean time up to it "
        "that is free of the event, or with competing events that is lost to it"
    )
    method: Literal["refit", "paper"] = option(
        "refit: least squares after the Lasso; or paper: the Lasso alone", "refit"
    )
    variance: Literal["robust", "model"] = option(
        "robust, or model for one error variance in each arm", "robust"
    )
    correction: Literal["hc0", "hc1", "hc2", "hc3"] = option(
        "the robust variance's correction for leverage: hc0, hc1, hc2 or hc3", "hc3"
    )
    penalty: float | Literal["scaled", "cv"] = option(
        "the Lasso's penalty: scaled, cv, or a number", "scaled", within=(0, inf)
    )
    lam: float | None = option(
        "the projection's tolerance: less is less biased, and noisier (default: by rule)",
        within=(0, 1),
    )
    tau: float | None = option(
        "the bound on |Xu|, for heavy-tailed errors; needs keep_rows", within=(0.1, inf)
    )
    tol: float = option("the solver's relative error", 1e-3, within=(1e-12, 0.1))
    keep_rows: bool = option("let the model hold patients' rows, for tau", False)


STUDY = (RoleOptions, Direction, FeatureOptions, FitOptions)
