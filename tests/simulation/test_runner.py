import numpy as np
import pandas as pd
import pytest

from hits_spark import HITSError
from hits_spark.cli import main
from hits_spark.simulation.catalog import DESIGNS
from hits_spark.simulation.paper import PAPER_DESIGNS, PaperDesign, gaussian_rows
from hits_spark.simulation.runner import simulate
from hits_spark.simulation.trial import KEYS, MEASURES, summarise

STUDY = {"methods": ["default", "least-squares"], "replications": 60}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    return folder, simulate(["narrow-n200"], folder, **STUDY)


def test_a_health_record_design_is_covered(finished):
    summary = finished[1].set_index(["target", "method"])
    assert 0.93 < summary.loc[("patient", "default"), "coverage"] < 0.98


def test_a_study_resumes_where_it_stopped(finished):
    folder, summary = finished
    kept, lost = sorted(folder.glob("parts/*/*/default-*.csv"))
    written = kept.stat().st_mtime_ns
    lost.unlink()
    pd.testing.assert_frame_equal(simulate(["narrow-n200"], folder, **STUDY), summary)
    assert kept.stat().st_mtime_ns == written


def test_spark_gives_the_same_study(spark, finished, tmp_path):
    found = simulate(["narrow-n200"], tmp_path, spark=spark, **STUDY)
    pd.testing.assert_frame_equal(found, finished[1], atol=1e-3)


def test_the_command_prints_and_logs_the_study(finished, capsys, tmp_path, monkeypatch):
    import mlflow

    monkeypatch.chdir(tmp_path)
    store = f"sqlite:///{tmp_path}/mlflow.db"
    flags = "simulate --designs narrow-n200 --methods default --replications 60 --engine local"
    assert main([*flags.split(), "--output", str(finished[0]), "--tracking-uri", store]) == 0
    coverage = finished[1].query("method == 'default'")[["coverage", "coverage_mc"]]
    assert "{:.3f} ({:.3f})".format(*coverage.iloc[0]) in capsys.readouterr().out
    client = mlflow.MlflowClient(store)
    (run,) = client.search_runs([client.get_experiment_by_name("hits").experiment_id])
    assert run.data.metrics["narrow-n200/default/coverage"] == pytest.approx(
        coverage["coverage"].mean()
    )


def test_monte_carlo_errors():
    records = pd.DataFrame(
        {"coverage": [1, 1, 1, 0], "mse": [4, 4, 4, 4]}, columns=MEASURES, dtype=float
    )
    row = summarise(records.assign(**dict.fromkeys(KEYS, "a"))).iloc[0]
    assert tuple(row[["coverage", "coverage_mc", "rmse", "rmse_mc"]]) == (0.75, 0.25, 2, 0)


def test_the_papers_designs_have_its_rows_effects_and_covariance():
    rng = np.random.default_rng(0)
    assert sum(len(design._loadings()) for design in PAPER_DESIGNS) == 108
    np.testing.assert_allclose(PaperDesign(100).draw(rng).truth, [1.082] * 4 + [0] * 4, atol=1e-12)
    np.testing.assert_allclose(
        np.cov(gaussian_rows(rng, 20_000)[:, :3].T)[0], [0.5, 0.25, 0.125], atol=0.015
    )


@pytest.mark.parametrize("name", [name for name, d in DESIGNS.items() if d.suite == "clinical"])
def test_each_clinical_design_is_covered(name):
    rng = np.random.default_rng(1)
    records = pd.DataFrame([r for _ in range(6) for r in DESIGNS[name].replicate(rng, ["default"])])
    assert 0.88 < records.query("target == 'patient'")["coverage"].mean() < 0.995


@pytest.mark.parametrize(
    ("name", "least"),
    [("heterogeneity-0.5-n2000", [1]), ("four-arms", [0.65]), ("some-helped", [0.5, 0.28])],
)
def test_each_test_has_the_power_that_the_study_found(name, least):
    """The study's are 1, 0.73, 0.58 and 0.36, and one cohort's vary by about 0.035."""
    records = pd.DataFrame(DESIGNS[name].replicate(np.random.default_rng(1), ["default"]))
    assert (records["power"] >= least).all()


def test_pooling_beats_both_extremes_on_real_covariates(tmp_path):
    methods = ["ite", "average", "pooled"]
    summary = simulate(["nhefs-weak"], tmp_path, methods=methods, replications=3).set_index(
        "method"
    )
    for measure in ("rmse", "loss"):
        assert summary[measure].idxmin() == "pooled"
    assert summary["coverage"]["pooled"] > 0.9 > summary["coverage"]["average"]


def test_only_a_study_of_choices_has_a_loss(finished):
    assert list(finished[1].columns[-2:]) == ["power", "power_mc"]


def test_an_unknown_design_is_named(tmp_path):
    with pytest.raises(HITSError, match="no design 'papers'"):
        simulate(["papers"], tmp_path)
