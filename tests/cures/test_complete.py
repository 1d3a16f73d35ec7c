"""Every finding has a case."""

from importlib import import_module
from pathlib import Path

from hits_spark.checks.catalog import CATALOG
from tests.cures.support import COVERED

AWAITING_TEST_MODELS = {
    "biasing-misfit",
    "dependent-censoring",
    "early-horizon",
    "estimators-disagree",
    "few-events",
    "hardly-followed",
    "lack-of-fit",
    "skewed-outcome",
    "yes-or-no-as-measurement",
}


def test_every_finding_has_a_case():
    for path in Path(__file__).parent.glob("test_*.py"):
        import_module(f"tests.cures.{path.stem}")
    assert set(CATALOG) == COVERED | AWAITING_TEST_MODELS
