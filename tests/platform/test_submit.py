import sys
import sysconfig

import pytest

from tests.platform.launch import (
    CLUSTER,
    ROOT,
    assert_study_scored,
    build_wheel,
    call,
    spark_submit,
    write_study,
)

pytestmark = pytest.mark.platform


def python_without_the_package(folder):
    """It sees this environment's libraries, but not the link of an editable install."""
    call(sys.executable, "-m", "venv", "--without-pip", "bare", cwd=folder)
    site = next((folder / "bare" / "lib").glob("python*/site-packages"))
    (site / "libraries.pth").write_text(sysconfig.get_path("purelib"))
    python = folder / "bare" / "bin" / "python"
    assert "No module named" in call(python, "-c", "import hits_spark", cwd=folder, status=1).stderr
    return python


def test_jobs_run_on_a_cluster_that_has_only_what_was_shipped(tmp_path):
    archive = build_wheel(tmp_path).rename(tmp_path / "hits_spark.zip")
    config, elsewhere = write_study(tmp_path), tmp_path / "elsewhere"
    elsewhere.mkdir()
    submit, settings = spark_submit(tmp_path, CLUSTER, python_without_the_package(tmp_path))
    submit += ["--py-files", archive, "--files", config]

    for job in ("fit.py", "score.py"):
        call(*submit, ROOT / "jobs" / job, config.name, cwd=elsewhere, **settings)

    assert_study_scored(tmp_path)
    applications = list((tmp_path / "spark" / "work").iterdir())
    assert len(applications) == 2
    for application in applications:
        assert any("Finished task" in log.read_text() for log in application.glob("*/stderr"))

    refused = call(*submit, ROOT / "jobs" / "score.py", config, cwd=elsewhere, status=2, **settings)
    assert "--overwrite" in refused.stdout + refused.stderr
