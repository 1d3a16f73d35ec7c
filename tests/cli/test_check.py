import re

import numpy as np
import pytest

from hits_spark.cli import main
from tests.support import ROLES, make_cohort


@pytest.fixture
def check(engine, tmp_path, capsys, monkeypatch):
    """Returns the exit status and what was printed."""
    monkeypatch.chdir(tmp_path)

    def run(table, **flags):
        table.to_csv("cohort.csv")
        flags = (
            ROLES | {"data": "cohort.csv", "engine": "spark" if engine.spark else "local"} | flags
        )
        status = main(["check", *(f"--{name}={value}" for name, value in flags.items())])
        assert [path.name for path in tmp_path.iterdir()] == ["cohort.csv"]
        return status, re.sub(" +", " ", capsys.readouterr().out)

    return run


def test_check_shows_each_column_and_the_rows_left_out(check):
    table = make_cohort(200, 3).assign(
        y=lambda f: f["y"].mask(f["id"] < 4),
        x1=lambda f: f["x1"].map("{:.1f} kg".format).mask(f["id"] % 4 == 0, "."),
        **{"site\x1b[31m": np.resize(["north", "south"], 200)},
    )
    status, shown = check(table, exclude="*2")
    assert status == 0 and "\x1b" not in shown
    for line in (
        "'' number 0.0% not used: it numbers the rows",
        "y number 2.0% outcome",
        "x1 text 25.0% feature: number in kg",
        "x2 number 0.0% not used",
        "'site\\x1b[31m' text 0.0% feature: 2 levels",
        "196 of 200 rows can be fitted.",
        " left out, no usable outcome ('y' is missing): 4",
    ):
        assert line in shown.splitlines()


def test_check_lists_every_problem_and_fails(check):
    table = make_cohort(200, 3).assign(
        y=lambda f: np.where(f["y"] > 0, "Yes", "No"),
        x1=lambda f: [f"{v:.2f} {'kg' if v > 0 else 'lb'}" for v in f["x1"]],
    )
    status, shown = check(table, treated="A", control="B", log="x7", by="ward")
    causes = ["no column 'ward'", "no column 'x7'", "is 'B' or 'A'", "with `event`", "units"]
    assert status == 2 and [cause for cause in causes if cause not in shown] == []
