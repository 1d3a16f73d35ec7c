import pytest

from tests.support import Engine


@pytest.fixture(
    params=["pandas", pytest.param("spark", marks=[pytest.mark.spark, pytest.mark.platform])]
)
def slow_engine(request, tmp_path):
    """As `engine`, but its Spark half runs with the slow tests."""
    return Engine(request.getfixturevalue("spark") if request.param == "spark" else None, tmp_path)
