"""The keys that say which results to give."""

from typing import Any, Literal

from hits_spark.cli.config.section import Names, Section, key, shared_key


class Tables(Section):
    """tables of results"""

    by: Names = shared_key([])
    target: str = shared_key("sample")
    contrasts: dict[str, dict[str, float]] = key(
        "by name, weights of coefficients", {}, yaml_only=True
    )


class Deciding(Section):
    """intervals and recommendations"""

    alpha: float = shared_key(0.05)
    margin: float = shared_key(0.0)
    pooled: bool = shared_key(False)
    pair: Names | None = key("of several arms, the treated and the control to compare")


class Scoring(Deciding):
    """scoring"""

    prefix: str = shared_key("ite")
    details: bool = shared_key(False)
    power_at: float | None = shared_key()
    sparsity: int | None = shared_key()
    discoveries: Literal["fdr", "fwer"] | None = key(
        "add discoveries, with this error rate at alpha"
    )
    output_format: str = key("parquet, csv, orc, jsonl, xlsx or delta", "parquet")


class Reporting(Section):
    """the report"""

    min_count: int = shared_key(5)


class Naming(Section):
    """display names"""

    treatment_name: str | None = shared_key()
    arm_names: dict[str, str] = shared_key({}, yaml_only=True)
    outcome_name: str | None = shared_key()
    outcome_unit: str | None = shared_key()

    def display_names(self) -> dict[str, Any]:
        return self.model_dump(include=set(Naming.model_fields))


class Simulation(Section):
    """simulation"""

    designs: Names = key("suites or designs; `list` shows them", ["list"])
    methods: Names | None = key("default: all that apply to each design")
    replications: int | None = key("default: each design's own")
    seed: int = key("of the whole study", 0)
