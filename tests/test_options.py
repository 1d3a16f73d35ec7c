"""An option is one field and its use."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import hits_spark
from hits_spark import HITS, HITSError
from hits_spark.cli.arguments import parse
from hits_spark.cli.config import KEYS
from tests.support import ROLES, make_cohort

FIELD = '    shrink: float = option("how far to shrink", 0.25, within=(0, 1))\n'
USER = """
import inspect, json, pandas as pd
from hits_spark import HITS, HITSError, HITSModel
from hits_spark.cli.arguments import parse
from hits_spark.cli.preflight import checked_estimator, checked_score_options
from hits_spark.ml import HITSEstimator

flags = "run --data d --treatment arm --treated new --control usual --outcome y"
config = parse(f"{flags} --shrink 0.5 --fade 0.75".split())[1]
checked_estimator(config).fit(pd.read_parquet("cohort.parquet")).save("model")
try:
    HITS(treatment="a", outcome="y", shrink=2)
except HITSError as error:
    refusal = str(error)
print(json.dumps({
    "used": [HITSModel.load("model").fitted.settings.shrink, checked_score_options(config).fade],
    "defaults": [inspect.signature(HITS).parameters["shrink"].default,
                 inspect.signature(HITSModel.transform).parameters["fade"].default,
                 HITSEstimator().getShrink(), HITSEstimator().getFade()],
    "documented": ["shrink: how far" in HITS.__doc__, "fade: " in HITSModel.transform.__doc__],
    "refusal": refusal,
}))
"""


def test_a_new_field_is_an_argument_a_flag_a_param_a_check_and_a_docstring(tmp_path):
    package = shutil.copytree(Path(hits_spark.__file__).parent, tmp_path / "hits_spark")
    for module, before, name in [
        ("study", "    tol: ", "shrink"),
        ("calls", "    details: ", "fade"),
    ]:
        path, declared = package / f"options/{module}.py", FIELD.replace("shrink", name)
        path.write_text(path.read_text().replace(before, declared + before))
    make_cohort().to_parquet(tmp_path / "cohort.parquet")
    done = subprocess.run(
        [sys.executable, "-c", USER], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == {
        "used": [0.5, 0.75],
        "defaults": [0.25] * 4,
        "documented": [True, True],
        "refusal": "shrink must be a number from 0 up to, but below, 1, not 2.",
    }


def test_each_type_of_key_is_read_from_its_text(tmp_path):
    lines = [
        "arms: [a, [b, c]]",
        "missing_values: {age: 999, sex: [U, X]}",
        "cost: {a: 0.5}",
        "penalty: 0.1",
        "propensity: chance",
        "lam:",
        "where: site in a, b",
    ]
    (tmp_path / "study.yaml").write_text("\n".join(lines))
    config = parse(["run", str(tmp_path / "study.yaml"), "--no-screen", "--depth", "3"])[1]
    assert config.arms == [["a"], ["b", "c"]] and config.where == ["site in a, b"]
    assert config.missing_values == {"age": ["999"], "sex": ["U", "X"]}
    assert (config.cost, config.penalty, config.propensity) == ({"a": 0.5}, 0.1, "chance")
    assert (config.lam, config.screen, config.depth) == (None, False, 3)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"event_is": "harm"}, "event_is must be one of 'bad', 'good'"),
        ({"penalty": "low"}, "or a number"),
        ({"penalty": -1}, "penalty must be a number"),
        ({"screen": "yes"}, "True or False"),
        ({"tol": None}, "tol must be a number"),
        ({"family": "normal"}, "family must be one of"),
    ],
)
def test_a_value_is_checked_against_its_declaration(options, cause):
    with pytest.raises(HITSError, match=cause):
        HITS(**ROLES, **options)


def test_every_released_flag_and_key_is_still_there(capsys):
    released = json.loads((Path(__file__).parent / "data" / "released_flags.json").read_text())
    assert set(released.pop("keys").split()) <= set(KEYS)
    for command, flags in released.items():
        with pytest.raises(SystemExit):
            parse([command, "--help"])
        assert set(flags.split()) <= set(capsys.readouterr().out.split()), command
