"""What a study is: the arguments of `HITS`, checked, with scikit-learn's ways to change them."""

from dataclasses import dataclass, field
from typing import Any, Self

from hits_spark.core.aggregates.follow_up import FollowUp
from hits_spark.core.outcomes.family import Family
from hits_spark.core.outcomes.outcome import Outcome
from hits_spark.core.settings import Settings
from hits_spark.errors import HITSError
from hits_spark.features.encoding_options import EncodingOptions
from hits_spark.features.roles import Roles
from hits_spark.options.declaration import AssumedTruth, options_of
from hits_spark.options.docstrings import documented
from hits_spark.options.study import STUDY, Direction


@dataclass(frozen=True, kw_only=True)
class Specification(Settings, EncodingOptions, Roles):
    # One field, as it was stated: `dataclasses.replace` must not copy an assumption as a statement.
    direction: Direction = field(default_factory=Direction)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_the_familys_roles()
        self.described().require_one_direction()
        if (self.tau is not None) != self.keep_rows:
            raise HITSError(
                "The bound `tau` on |Xu| needs patients' rows in the model. Give both `tau` and "
                "keep_rows=True, and guard the model as you do the data; or give neither."
            )
        for role in ("cluster", "weight", "observed"):
            if getattr(self, role) is not None and self.variance == "model":
                raise HITSError(f"With `{role}`, only variance='robust' is valid.")
        if self.horizon is not None and self.outcome in (*self.log, *self.log1p):
            raise HITSError("A censored time is compared with `horizon`, so it cannot be logged.")

    def _require_the_familys_roles(self) -> None:
        family = self.outcome_family
        if self.exposure is not None:
            family.require("`exposure`", "is_rate")
        if family.is_timed and self.observed is None:
            raise HITSError(
                f"family={family.name!r} needs the time as `outcome`, the column `observed` that "
                "is 1 if the event was seen, and a `horizon`."
            )
        if family.is_rate and self.observed is not None:
            family.require("A censored time", "is_timed", "For a count, name its `exposure`.")
        if family.is_rate and {self.outcome, self.exposure} & {*self.log, *self.log1p}:
            raise HITSError(
                f"family={family.name!r} takes logarithms itself, so neither the outcome nor its "
                "`exposure` can be logged."
            )

    @property
    def outcome_family(self) -> Family:
        family, follow_up = super().outcome_family, FollowUp.of(self, self)
        return family if follow_up is None else follow_up.scale(family)

    def described(self) -> Outcome:
        """The outcome, as far as it is known without the data."""
        return Outcome(self.outcome_family, self, self.direction, self.named(self.outcome))

    @property
    def event_is(self) -> str | None:
        return self.direction.event_is

    @property
    def higher_is_better(self) -> bool:
        return self.described().tested_sign == 1

    @property
    def direction_stated(self) -> bool:
        return self.direction.is_stated

    @documented(deep="scikit-learn's, which changes nothing here")
    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The arguments, by name."""
        params = {name: getattr(self, name) for name in options_of(*STUDY)}
        if self.direction.higher_is_better is None:
            params["higher_is_better"] = AssumedTruth(self.higher_is_better)
        return params

    @documented(params="any arguments of `HITS`")
    def set_params(self, **params: Any) -> Self:
        """Change these arguments, all or none, and return this same object."""
        if "_sealed" in vars(self):
            raise HITSError(
                "This estimator describes a fitted model, so it cannot change. Change a copy: "
                "sklearn.base.clone(model.estimator)."
            )
        current = self.get_params()
        if unknown := [name for name in params if name not in current]:
            raise HITSError(f"{type(self).__name__} has no parameter {unknown[0]!r}.")
        changed = type(self)(**current | params)
        vars(self).clear()
        vars(self).update(vars(changed))
        return self

    def __sklearn_clone__(self) -> Self:
        return type(self)(**self.get_params())

    def sealed(self) -> Self:
        """A copy for a fitted model to keep, which `set_params` cannot reach or change."""
        copy = self.__sklearn_clone__()
        vars(copy)["_sealed"] = True
        return copy
