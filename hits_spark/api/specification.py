"""What a study is: the arguments of `HITS`, checked, with scikit-learn's ways to change them."""

from dataclasses import dataclass, field, fields
from typing import Any, Self, TypeVar

from hits_spark.core.settings import Settings
from hits_spark.errors import HITSError
from hits_spark.features.encoding_options import EncodingOptions
from hits_spark.features.roles import Roles

Part = TypeVar("Part", Roles, EncodingOptions, Settings)


class _Assumed(int):
    """Equal to True, but known to be the default."""

    def __repr__(self) -> str:
        return "True"


class _AssumedFamily(str):
    """Equal to "gaussian", but known to be the default."""


_ASSUMED: Any = _Assumed(1)
_ASSUMED_FAMILY = _AssumedFamily("gaussian")


@dataclass(frozen=True, kw_only=True)
class Specification(Settings, EncodingOptions, Roles):
    family: str = _ASSUMED_FAMILY
    higher_is_better: bool = _ASSUMED
    keep_rows: bool = False
    direction_stated: bool = field(default=False, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        Roles.__post_init__(self)
        EncodingOptions.__post_init__(self)
        Settings.__post_init__(self)
        for name in ("higher_is_better", "keep_rows"):
            if getattr(self, name) not in (True, False):
                raise HITSError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        stated = not isinstance(self.higher_is_better, _Assumed)
        vars(self).update(direction_stated=stated, higher_is_better=bool(self.higher_is_better))
        if isinstance(self.family, _AssumedFamily):
            vars(self).update(family="gaussian", _family_assumed=True)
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

    @property
    def family_stated(self) -> bool:
        return "_family_assumed" not in vars(self)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The arguments, by name. `deep` is scikit-learn's, and changes nothing here."""
        params = {each.name: getattr(self, each.name) for each in fields(self) if each.init}
        params |= {} if self.family_stated else {"family": _ASSUMED_FAMILY}
        return params if self.direction_stated else params | {"higher_is_better": _ASSUMED}

    def set_params(self, **params: Any) -> Self:
        """Change the arguments named in `params`, all or none, and return this same object."""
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

    def part(self, kind: type[Part]) -> Part:
        return kind(**{each.name: getattr(self, each.name) for each in fields(kind)})
