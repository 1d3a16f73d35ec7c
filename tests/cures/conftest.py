import pytest

pytest.register_assert_rewrite("tests.cures.support")

from tests.cures.support import Watch  # noqa: E402


@pytest.fixture
def finding(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield (watch := Watch(request.param))
    assert watch.was_drawn, f"the case never drew {watch.code}"
