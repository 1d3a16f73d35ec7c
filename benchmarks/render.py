"""Rewrite the tables between `<!-- begin NAME -->` and `<!-- end -->` in the docs.

NAME is `keys`, `effects`, a coverage table, or FILE.TABLE for a table in results/FILE.json.
"""

import json
import re
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks import coverage
from hits_spark.cli.config import SECTIONS, by_title, shown_default
from hits_spark.options.output_columns import EFFECTS

RESULTS = Path(__file__).parent / "results"
DOCS = Path(__file__).parents[1] / "docs"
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


def block(name: str) -> str:
    if name == "keys":
        return keys()
    if name == "effects":
        rows = [(f"`{names}`".replace(", ", "`, `"), text) for names, text in EFFECTS.items()]
        return markdown(pd.DataFrame(rows, columns=["Column", "Meaning"]))
    if name in coverage.TABLES:
        return markdown(coverage.TABLES[name]())
    file, table = name.split(".")
    content = json.loads((RESULTS / f"{file}.json").read_text())[table]
    return content if isinstance(content, str) else markdown(pd.DataFrame(content))


def rendered(page: str) -> str:
    return _BLOCK.sub(lambda m: f"<!-- begin {m[1]} -->\n{block(m[1])}\n<!-- end -->", page)


if __name__ == "__main__":
    for path in DOCS.glob("*.md"):
        path.write_text(rendered(path.read_text()))
    coverage.plot().savefig(DOCS / "images" / "paper.png", dpi=110)
