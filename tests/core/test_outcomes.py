"""A family is one file, and nothing outside `core/outcomes` knows one by name."""

import ast
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st

import hits_spark
from hits_spark.core.outcomes.family import FAMILIES
from tests.support import make_cohort

PACKAGE = Path(hits_spark.__file__).parent
ONE_FILE = """
import numpy as np

from hits_spark.core.outcomes.family import Family


class LogLinear(Family):
    name = "log-linear"
    mean_range = (0.0, np.inf)
    values, link_name, ratio = "counts", "log rate", "rate ratio"
    link, mean, slope = map(staticmethod, (np.log, np.exp, np.exp))
    curvature = staticmethod(np.ones_like)

    def loss(self, outcome, eta):
        return np.exp(eta) - outcome * eta

    def admits(self, outcome):
        return outcome >= 0
"""
USER = """
import pandas as pd
from hits_spark import HITS, HITSModel
from hits_spark.report import write_report

table = pd.read_parquet("counts.parquet")
study = HITS(treatment="arm", treated="new", control="usual", outcome="y", id="id",
             family="log-linear", event_is="bad")
study.fit(table).save("model")
model = HITSModel.load("model")
model.transform(table, pooled=True).to_parquet("pooled.parquet")
model.average_effect(table, estimator="doubly_robust").to_parquet("average.parquet")
write_report(model, "report.html", cohort=table)
plain = study.set_params(penalty=0, lam=0, correction="hc0").fit(table)
plain.transform(table, details=True).to_parquet("plain.parquet")
"""


def test_a_family_in_a_single_file_fits_and_scores(tmp_path):
    shutil.copytree(PACKAGE, tmp_path / "hits_spark")
    (tmp_path / "hits_spark/core/outcomes/log_linear.py").write_text(ONE_FILE)
    table = make_cohort(3000, 3)
    rate, treated = np.exp(0.4 * table["x0"]), table["arm"] == "new"
    table["y"] = np.random.default_rng(1).poisson(rate * np.where(treated, 0.5, 1))
    table.to_parquet(tmp_path / "counts.parquet")
    subprocess.run([sys.executable, "-c", USER], cwd=tmp_path, check=True)
    plain, pooled, average = (
        pd.read_parquet(tmp_path / f"{name}.parquet") for name in ("plain", "pooled", "average")
    )

    x = sm.add_constant(table.filter(like="x"))
    new, usual = (
        sm.GLM(table["y"][arm], x[arm], sm.families.Poisson()).fit(cov_type="HC0").get_prediction(x)
        for arm in (treated, ~treated)
    )
    np.testing.assert_allclose(plain["ite"], new.predicted_mean - usual.predicted_mean, atol=1e-6)
    np.testing.assert_allclose(plain["ite_se"], np.hypot(new.se_mean, usual.se_mean), rtol=1e-4)
    np.testing.assert_allclose(
        plain["ite_rate_ratio"], new.predicted_mean / usual.predicted_mean, rtol=1e-6
    )
    assert (pooled["ite_pooled"] + rate / 2).abs().mean() < 0.05
    assert set(pooled["ite_choice"]) == {"new"}
    assert abs(average["estimate"][0] + rate.mean() / 2) < 3 * average["se"][0]
    assert "in log rate" in (tmp_path / "report.html").read_text()


def comparisons_in(source):
    """The lines that compare with a family's name, match one, or look one up."""
    tests = (ast.Compare, ast.MatchValue, ast.Subscript)
    return [
        node.lineno
        for node in ast.walk(ast.parse(source))
        if isinstance(node, tests)
        and any(
            isinstance(part, ast.Constant) and part.value in FAMILIES for part in ast.walk(node)
        )
    ]


def test_no_family_is_known_by_name_elsewhere():
    assert comparisons_in(
        "a == 'binomial'\nb in ('x', 'gaussian')\nc['gaussian']\nf(d='gaussian')"
    ) == [1, 2, 3]
    modules = [path for path in PACKAGE.rglob("*.py") if path.parent.name != "outcomes"]
    assert {
        path.name: lines for path in modules if (lines := comparisons_in(path.read_text()))
    } == {}
    pages = "".join(path.read_text() for path in PACKAGE.rglob("*.html"))
    assert [name for name in FAMILIES if name in pages] == []


SCALES = FAMILIES | {
    "time free": FAMILIES["hazard"].at(2.0, binary=False, competing=False),
    "time lost": FAMILIES["hazard"].at(2.0, binary=False, competing=True),
}


@pytest.mark.parametrize("family", SCALES.values(), ids=SCALES)
@given(eta=st.floats(-6, 6), outcome=st.floats(0, 1))
def test_a_familys_parts_are_each_others_derivatives(family, eta, outcome):
    def derivative(function):
        return (function(np.array(eta + 1e-5)) - function(np.array(eta - 1e-5))) / 2e-5

    at, changed = np.array(eta), np.array([eta])
    family.mean_in_place(changed)
    mean, slope = family.mean(at), family.slope(at)
    assert changed[0] == pytest.approx(mean)
    if slope > 1e-5:  # or else a certain event has no digits left to invert
        assert family.link(mean) == pytest.approx(eta, abs=1e-9)
    assert derivative(family.mean) == pytest.approx(slope, abs=1e-7)
    assert derivative(family.slope) == pytest.approx(family.curvature(at) * slope, abs=1e-7)
    residual = family.likelihood.mean(at) - outcome
    assert derivative(lambda e: family.loss(outcome, e)) == pytest.approx(residual, abs=1e-7)
