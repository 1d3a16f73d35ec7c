"""The keys that are the arguments of `HITS`."""

from typing import Annotated, Any

from pydantic import BeforeValidator

from hits_spark.cli.config.section import Labels, Names, Section, shared_key, split


class Study(Section):
    """the study"""

    treatment: str | None = shared_key()
    treated: Labels | None = shared_key(repeat=True)
    control: Labels | None = shared_key(repeat=True)
    arms: Annotated[list[Labels], BeforeValidator(split)] | None = shared_key()
    outcome: str | None = shared_key()
    higher_is_better: bool | None = shared_key(off="lower-is-better")
    family: str | None = shared_key()
    event: Labels | None = shared_key(repeat=True)
    competing: Labels | None = shared_key(repeat=True)
    observed: str | None = shared_key()
    horizon: float | None = shared_key()
    censoring: str | None = shared_key()
    id: str | None = shared_key()
    cluster: str | None = shared_key()
    weight: str | None = shared_key()
    where: Labels | None = shared_key(repeat=True)
    features: Names | None = shared_key()
    exclude: Names | None = shared_key()
    categorical: Names | None = shared_key()
    numeric: Names | None = shared_key()
    log1p: Names | None = shared_key()
    log: Names | None = shared_key()
    missing_values: dict[str, Labels] | None = shared_key(yaml_only=True)
    units: dict[str, str] | None = shared_key(yaml_only=True)
    min_level_count: int | None = shared_key()
    min_prevalence: float | None = shared_key()
    max_columns: int | None = shared_key()
    screen: bool | None = shared_key()
    expand: Names | None = shared_key()
    expand_budget: int | None = shared_key()
    method: str | None = shared_key()
    variance: str | None = shared_key()
    correction: str | None = shared_key()
    penalty: float | str | None = shared_key()
    lam: float | None = shared_key()
    tol: float | None = shared_key()
    tau: float | None = shared_key()
    keep_rows: bool | None = shared_key()

    def estimator_arguments(self) -> dict[str, Any]:
        given = {name: getattr(self, name) for name in Study.model_fields}
        if self.penalty not in (None, "scaled", "cv"):
            given["penalty"] = _number_or_text(str(self.penalty))
        return {name: value for name, value in given.items() if value is not None}


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text
