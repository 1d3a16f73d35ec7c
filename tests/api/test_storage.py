import ast
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from hits_spark import HITSError, HITSModel, SharedEncoding, SiteMoments
from hits_spark.api import storage
from hits_spark.api.migrations import FORMAT_VERSION
from hits_spark.core import constants
from tests.api import saved_kinds
from tests.support import assert_same_effects, fit, make_cohort

SAVED = Path(__file__).parents[1] / "data" / "models"


@pytest.fixture(params=range(1, FORMAT_VERSION + 1), ids="format {}".format)
def saved(request):
    return SAVED / f"v{request.param}"


def stored_scores(folder):
    """The patients, and what they scored when the folder was written."""
    scores = pd.read_parquet(folder / "scores.parquet")
    if "codes" in scores:
        scores["codes"] = [ast.literal_eval(codes) for codes in scores["codes"]]
    return scores.loc[:, ~scores.columns.str.startswith("ite")], scores


def assert_as_stored(model, folder):
    patients, expected = stored_scores(folder)
    scores = model.transform(patients, details=True)
    assert_same_effects(scores, expected)
    pd.testing.assert_frame_equal(scores, expected, check_dtype=False, atol=1e-3, rtol=1e-3)
    average, stored = model.average_effect(target="population"), pd.read_csv(folder / "average.csv")
    figures = ["estimate", "se"]
    np.testing.assert_allclose(average[figures], stored[figures], atol=0.01 * stored["se"][0])


def kinds_from(first):
    versions = range(first, FORMAT_VERSION + 1)
    pairs = [(version, kind) for version in versions for kind in saved_kinds.kinds_of(version)]
    return pytest.mark.parametrize(("version", "kind"), pairs)


@kinds_from(1)
def test_every_kind_of_model_gives_its_stored_scores(version, kind, tmp_path):
    saved = SAVED / f"v{version}"
    model = HITSModel.load(saved / kind / "model")
    assert_as_stored(model, saved / kind)
    model.save(tmp_path / "again")
    assert_as_stored(HITSModel.load(tmp_path / "again"), saved / kind)


@kinds_from(2)
def test_every_kind_of_model_gives_its_stored_pooled_scores(version, kind):
    folder = SAVED / f"v{version}" / kind
    patients, expected = saved_kinds.cohort(), pd.read_parquet(folder / "pooled.parquet")
    scores = HITSModel.load(folder / "model").transform(patients.head(len(expected)), pooled=True)
    pd.testing.assert_frame_equal(
        scores[expected.columns], expected, check_dtype=False, atol=1e-3, rtol=1e-3
    )


@pytest.mark.parametrize("version", range(2, FORMAT_VERSION + 1))
def test_a_stored_definition_finds_and_scores_the_same_patients(version):
    from hits_spark.cohorts.building import untreated_patients

    folder = SAVED / f"v{version}" / "built"
    model, expected = HITSModel.load(folder / "model"), pd.read_parquet(folder / "scores.parquet")
    scores = model.transform(
        untreated_patients(saved_kinds.events(), model, at="2020-01-01").patients
    )
    assert list(scores["subject_id"]) == list(expected["subject_id"])
    assert_same_effects(scores, expected)


def test_stored_moments_add_to_those_summed_today(saved):
    folder = saved / "sites"
    shared, north = SharedEncoding.load(folder / "encoding"), SiteMoments.load(folder / "north")
    assert shared.fingerprint == (folder / "fingerprint.txt").read_text()
    south = shared.moments(pd.read_parquet(folder / "south.parquet"), "south")
    assert_as_stored((north + south).fit(), folder)


def test_a_stored_pipeline_gives_its_scores(saved, spark):
    from pyspark.ml import PipelineModel

    patients, expected = stored_scores(saved / "pipeline")
    pipeline = PipelineModel.load(str(saved / "pipeline" / "model"))
    scores = pipeline.transform(spark.createDataFrame(patients)).toPandas()
    assert list(scores.columns) == list(expected.columns)
    assert_same_effects(scores, expected)


def test_a_stored_mlflow_model_gives_its_scores(saved):
    from hits_spark.mlflow import load_model

    assert_as_stored(load_model(saved / "mlflow" / "model"), saved / "mlflow")


def test_a_stored_pyfunc_gives_its_scores(saved):
    import mlflow

    if not hasattr(mlflow.types.schema, "AnyType"):
        pytest.skip("this MLflow is older than the one that wrote the signature")
    patients, expected = stored_scores(saved / "mlflow")
    pyfunc = mlflow.pyfunc.load_model(str(saved / "mlflow" / "model"))
    assert_same_effects(pyfunc.predict(patients), expected)


def test_a_constant_moves_new_models_and_no_saved_one(saved, monkeypatch):
    cohort = make_cohort()
    before = fit(cohort)
    errors = before.transform(cohort)["ite_se"]
    monkeypatch.setattr(constants, "VARIANCE_FLOOR", 4.0)
    assert_as_stored(HITSModel.load(saved / "clustered" / "model"), saved / "clustered")
    assert before.transform(cohort)["ite_se"].equals(errors)
    assert (fit(cohort).transform(cohort)["ite_se"] > 1.2 * errors).all()


def test_renaming_a_class_changes_no_tag(tmp_path):
    model = fit(make_cohort())
    storage.PARTS["Arm"].__name__ = "Renamed"
    try:
        model.save(tmp_path / "model")
    finally:
        storage.PARTS["Arm"].__name__ = "Arm"
    assert "Renamed" not in (tmp_path / "model" / "content.json").read_text()
    assert HITSModel.load(tmp_path / "model").arms == ["usual", "new"]


def test_a_stated_direction_is_kept_and_a_default_is_not_taken_for_one(tmp_path):
    for name, options in {"stated": {"higher_is_better": True}, "default": {}}.items():
        fit(make_cohort(), **options).save(tmp_path / name)
        estimator = HITSModel.load(tmp_path / name).estimator
        assert estimator.higher_is_better is True
        assert estimator.direction_stated == (name == "stated")


def test_a_model_with_every_part_opens_whole():
    folder = SAVED / "v1"
    model, expected = HITSModel.load(folder / "model"), pd.read_parquet(folder / "scores.parquet")
    scores = model.transform(expected.loc[:, ~expected.columns.str.startswith("ite")])
    pd.testing.assert_frame_equal(scores, expected, check_dtype=False, atol=1e-3, rtol=0)
    tables = {
        "average": model.average_effect(over="treated", target="population"),
        "coefficients": model.coefficients(),
        "heterogeneity": model.heterogeneity(),
    }
    for name, table in tables.items():
        stored = pd.read_csv(folder / f"{name}.csv")
        np.testing.assert_allclose(table[["estimate", "se"]], stored[["estimate", "se"]], atol=1e-3)
    assert model.encoding.terms and model.summary.imputed and model.estimator.cluster == "site"


def test_saving_replaces_only_a_model_and_only_when_asked(tmp_path):
    first, second = (fit(make_cohort(seed=seed)) for seed in (0, 1))
    first.save(tmp_path / "model")
    with pytest.raises(HITSError, match="overwrite"):
        second.save(tmp_path / "model")
    second.save(tmp_path / "model", overwrite=True)
    assert HITSModel.load(tmp_path / "model").summary.patients == second.summary.patients
    with pytest.raises(HITSError, match="holds other files"):
        second.save(tmp_path, overwrite=True)
