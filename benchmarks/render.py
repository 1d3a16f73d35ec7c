"""Rewrite the tables between `<!-- begin NAME -->` and `<!-- end -->` in every page.

NAME is `keys`, `effects`, `findings`, a summary, a coverage table, or FILE.TABLE for a table in
results/FILE.json.
"""

import json
import re
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks import coverage
from hits_spark.checks import catalog
from hits_spark.cli.config import SECTIONS, by_title, shown_default
from hits_spark.options.output_columns import EFFECTS

RESULTS = Path(__file__).parent / "results"
ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md")), *sorted(RESULTS.parent.glob("*.md"))]
_BLOCK = re.compile(r"<!-- begin (\S+) -->\n.*?<!-- end -->", re.DOTALL)


def markdown(table: pd.DataFrame) -> str:
    rows = [[str(name).replace("_", " ") for name in table.columns], ["---"] * table.shape[1]]
    rows += [list(map(_cell, row)) for row in table.itertuples(index=False)]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return value.replace("|", "\\|")
    if pd.isna(value):
        return ""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def keys() -> str:
    parts = []
    for title, declared in by_title(SECTIONS).items():
        rows = [
            (
                f"`{key.name}`",
                key.metadata["meaning"],
                shown_default(key) and f"`{shown_default(key)}`",
            )
            for key in declared
        ]
        table = pd.DataFrame(rows, columns=["Key", "Meaning", "Default"])

        parts.append(
            f"## {title[0].upper()}{title[1:]}\n\n{markdown(table.loc[:, (table != '').any()])}"
        )
    return "\n\n".join(parts)


def findings() -> str:
    def generic(template: str) -> str:
        return re.sub(r"\{[^}]*\}", "…", template)

    parts = []
    for title, kinds in catalog.SECTIONS.items():
        rows = [
            (f"`{code}`" + " (upkeep)" * kind.upkeep, generic(kind.words), generic(kind.cure))
            for code, kind in kinds.items()
        ]
        table = pd.DataFrame(rows, columns=["Code", "It says", "What to do"])
        parts.append(f"### {title}\n\n{markdown(table)}")
    return "\n\n".join(parts)


def result(name: str) -> Any:
    file, table = name.split(".")
    return json.loads((RESULTS / f"{file}.json").read_text())[table]


def _span(values: pd.Series, form: str = ".2f") -> str:
    return " to ".join(dict.fromkeys(format(end, form) for end in (values.min(), values.max())))


def coverage_summary() -> pd.DataFrame:
    """The lowest and the highest coverage of each kind of design."""
    ours = coverage.study().query("method == 'default'")

    def simulated(*suites: str) -> tuple[int, str, str]:
        by_target = ours[ours["suite"].isin(suites)].groupby("target")["coverage"]
        patient, average = map(by_target.get_group, ("patient", "average"))
        return len(patient), _span(patient), _span(average)

    curved = pd.DataFrame(result("curved.curved")).query("data.str.startswith('ACIC')")
    fits = pd.DataFrame(result("records.cures"))
    faults = fits[~fits["design"].isin(["nothing-wrong", "wrong-propensity"])]
    plain, cured = (faults.query(f"fit {sign} 'default'")["coverage"] for sign in ("==", "!="))
    rows = [
        ("A linear outcome", *simulated("records", "held-out")),
        ("Risks, times, counts or costs; clusters or weights", *simulated("clinical")),
        ("A curved outcome, by default", len(curved), _span(curved["coverage, linear"]), ""),
        ("The same, with `expand`", len(curved), _span(curved["coverage, expanded"]), ""),
        ("A fault of records, by default", len(plain), "", _span(plain)),
        ("The same, with its cure", len(plain), "", _span(cured)),
    ]
    return pd.DataFrame(rows, columns=["Study", "Designs", "Single patients", "The average"])


def speed_summary() -> pd.DataFrame:
    """Patients a second, to two digits, on the simulated records."""

    def rate(patients: pd.Series | float, seconds: Any = 1.0) -> str:
        return _span(pd.Series(patients / seconds).map(lambda x: float(f"{x:.2g}")), ",.0f")

    local = pd.DataFrame(result("local_records.records")).set_index("work")["µs a patient"]
    smaller = pd.DataFrame(result("local_smaller.smaller"))
    spark = pd.DataFrame(result("spark_records.records"))
    rows = [
        ("In process, one core", rate(1e6, local["Binomial fit"]), rate(1e6, local["Scoring"])),
        ("On Spark, two cores", rate(2e5, spark["fit, s"]), rate(2e5, spark["scoring, s"])),
        (
            f"In process, fitted on {_span(smaller['patients in the fit'], ',')} patients",
            "",
            rate(smaller["scored a second"]),
        ),
        ("The same, with `lam=0`", "", rate(smaller["with lam=0"])),
    ]
    return pd.DataFrame(rows, columns=["Where", "Fitted a second", "Scored a second"])


SUMMARIES = {"coverage-summary": coverage_summary, "speed-summary": speed_summary}


def block(name: str) -> str:
    if name == "findings":
        return findings()
    if name == "keys":
        return keys()
    if name == "effects":
        rows = [(f"`{names}`".replace(", ", "`, `"), text) for names, text in EFFECTS.items()]
        return markdown(pd.DataFrame(rows, columns=["Column", "Meaning"]))
    if name in (tables := coverage.TABLES | SUMMARIES):
        return markdown(tables[name]())
    content = result(name)
    return content if isinstance(content, str) else markdown(pd.DataFrame(content))


def rendered(page: str) -> str:
    def filled(found: re.Match[str]) -> str:
        lines = [f"<!-- begin {found[1]} -->", block(found[1]), "<!-- end -->"]
        return "\n".join(filter(None, lines))

    return _BLOCK.sub(filled, page)


if __name__ == "__main__":
    for path in PAGES:
        path.write_text(rendered(path.read_text()))
    coverage.plot().savefig(DOCS / "images" / "paper.png", dpi=110)
