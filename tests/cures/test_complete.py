"""Every finding has a case."""

from importlib import import_module
from pathlib import Path

from hits_spark.checks.catalog import CATALOG
from tests.cures.support import COVERED


def test_every_finding_has_a_case():
    for path in Path(__file__).parent.glob("test_*.py"):
        import_module(f"tests.cures.{path.stem}")
    assert set(CATALOG) == COVERED
