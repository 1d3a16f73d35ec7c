"""Start programs as a user would: in a folder of their own, with nothing of this checkout."""

import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import yaml

from tests.support import ROLES, assert_same_effects, fit, make_cohort

ROOT = Path(__file__).parents[2]
CLUSTER = "local-cluster[2,1,1024]"
QUIET = {
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.driver.host": "127.0.0.1",
    "spark.ui.enabled": "false",
    "spark.sql.shuffle.partitions": "2",
}


def environment(**settings):
    """Without what an earlier test's Spark or MLflow left in this process."""
    kept = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("PYTHONPATH", "PYSPARK_", "SPARK_", "MLFLOW_"))
    }
    local = {"SPARK_LOCAL_IP": "127.0.0.1", "MLFLOW_DISABLE_TELEMETRY": "true"}
    # These JVMs end long before the optimising compiler would have paid for itself.
    local["JAVA_TOOL_OPTIONS"] = "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC"
    return kept | local | {name: str(value) for name, value in settings.items()}


def call(*command, cwd, status=0, **settings):
    done = subprocess.run(
        command, cwd=cwd, env=environment(**settings), capture_output=True, text=True, timeout=900
    )
    assert done.returncode == status, done.stdout[-4000:] + done.stderr[-4000:]
    return done


def spark_submit(folder, master, python=sys.executable):
    """The start of a command, and its settings. A cluster writes in its home, so that is a copy."""
    import pyspark

    home = folder / "spark"
    home.mkdir()
    for name in ("bin", "jars", "python"):
        (home / name).symlink_to(Path(pyspark.__file__).parent / name)
    options = [f"--conf={name}={value}" for name, value in QUIET.items()]
    command = [home / "bin" / "spark-submit", "--master", master, *options]
    return command, {"SPARK_HOME": home, "PYSPARK_PYTHON": python}


def build_wheel(folder):
    call(sys.executable, "-m", "pip", "wheel", "--no-deps", ROOT, cwd=folder)
    return next(folder.glob("hits_spark-*.whl"))


def write_study(folder):
    """A cohort and its configuration, which sends the output to `folder`/out."""
    make_cohort().to_parquet(folder / "cohort.parquet")
    places = {"data": str(folder / "cohort.parquet"), "output": str(folder / "out")}
    (folder / "study.yaml").write_text(yaml.safe_dump(ROLES | places))
    return folder / "study.yaml"


def assert_study_scored(folder):
    scores, cohort = pd.read_parquet(folder / "out" / "scores").sort_values("id"), make_cohort()
    assert list(scores["id"]) == list(cohort["id"])
    assert_same_effects(scores, fit(cohort).transform(cohort))
