import subprocess
import sys
from decimal import Decimal

import mlflow
import numpy as np
import pandas as pd
import pytest

from hits_spark import HITS, HITSError, HITSWarning
from hits_spark.mlflow import load_model, log_model, save_model
from tests.mlflow.support import assert_same_scores, mixed_cohort
from tests.support import Engine, fit, make_cohort

ANY_TYPE = hasattr(mlflow.types.schema, "AnyType")
needs_any_type = pytest.mark.skipif(not ANY_TYPE, reason="this MLflow checks columns' types")


@pytest.fixture(scope="module")
def folder(model, tmp_path_factory):
    folder = tmp_path_factory.mktemp("flavor") / "model"
    save_model(model, folder)
    return folder


def acceptable(patients):
    return patients if ANY_TYPE else patients.astype({"age": float, "smoker": float})


def test_pyfunc_scores_as_transform(model, logged):
    patients, pyfunc = mixed_cohort()[::-1], mlflow.pyfunc.load_model(logged.model_uri)
    assert_same_scores(pyfunc.predict(acceptable(patients)), model.transform(patients))
    assert_same_scores(
        pyfunc.predict(acceptable(patients), params={"alpha": 0.2, "margin": 0.5}),
        model.transform(patients, alpha=0.2, margin=0.5),
    )


def test_pyfunc_pools_on_request_and_never_samples_again(model, folder, caplog):
    patients = acceptable(mixed_cohort(20))
    expected = model.transform(patients, pooled=True).iloc[:, patients.shape[1] :]
    caplog.set_level("INFO", "hits_spark")
    pyfunc = mlflow.pyfunc.load_model(str(folder))
    pd.testing.assert_frame_equal(pyfunc.predict(patients, params={"pooled": True}), expected)
    assert list(pyfunc.predict(patients)) == list(expected)[:8]
    assert "Pooling" not in caplog.text
    fit(make_cohort(100, p=3)).importance()
    assert "Pooling" in caplog.text


@needs_any_type
def test_pyfunc_takes_gaps_in_integers_and_booleans_and_bad_cells(model, folder):
    patients = mixed_cohort(20).astype({"age": "Int64", "smoker": "boolean", "x0": object})
    patients.loc[1, "age"] = patients.loc[2, "smoker"] = pd.NA
    patients.loc[4, "x0"] = "see note"
    found = mlflow.pyfunc.load_model(str(folder)).predict(patients)
    assert found["ite_status"][4] == "invalid"
    assert_same_scores(found, model.transform(patients))


def test_pyfunc_takes_arrays_and_maps(tmp_path):
    cohort = make_cohort(200, p=3)
    cohort["labs"] = list(np.random.default_rng(0).random((200, 3)))
    cohort["codes"] = [{f"E11.{i % 3}": 1.0, "I10": float(i % 2)} for i in range(200)]
    model = fit(cohort)
    save_model(model, tmp_path / "model")
    found = mlflow.pyfunc.load_model(str(tmp_path / "model")).predict(cohort)
    assert_same_scores(found, model.transform(cohort))


def test_pyfunc_of_one_arm_gives_expected_outcomes(tmp_path):
    cohort = make_cohort(200, p=3).drop(columns=["arm", "id"])
    model = HITS(treatment=None, outcome="y").fit(cohort)
    save_model(model, tmp_path / "model")
    found = mlflow.pyfunc.load_model(str(tmp_path / "model")).predict(cohort)
    np.testing.assert_allclose(found["expected"], model.expected_outcome(cohort)["expected"])


def test_a_missing_column_prints_no_patient(folder):
    patients = mixed_cohort(3).assign(site="MARKER").drop(columns="age")
    if not hasattr(mlflow.environment_variables, "MLFLOW_DISABLE_SCHEMA_DETAILS"):
        pytest.skip("this MLflow always prints the rows that it refuses")
    with pytest.raises(mlflow.MlflowException) as caught:
        mlflow.pyfunc.load_model(str(folder)).predict(patients)
    assert "MARKER" not in str(caught.value)


def test_spark_udf_scores_as_transform(spark, model, logged, tmp_path):
    from pyspark.sql.functions import struct

    patients = acceptable(mixed_cohort(40))
    patients.loc[5, "x0"] = np.inf
    patients.to_parquet(tmp_path / "patients.parquet")
    frame = spark.read.parquet(str(tmp_path / "patients.parquet"))
    udf = mlflow.pyfunc.spark_udf(spark, logged.model_uri, env_manager="local")
    rows = frame.select(udf(struct(*reversed(frame.columns))).alias("s")).select("s.*").collect()
    found, expected = pd.DataFrame([row.asDict() for row in rows]), model.transform(patients)
    assert found["ite_status"][5] == "invalid"
    # MLflow may spell an invalid row's null recommendation as text.
    assert_same_scores(found.drop(5), expected.drop(5))


def test_the_signature_keeps_the_order_of_features(tmp_path):
    """`spark_udf` reads separate columns by position."""
    features = ["site", "x2", "constant", "x0"]
    save_model(fit(mixed_cohort().assign(constant=1), features=features), tmp_path / "model")
    schema = mlflow.models.Model.load(str(tmp_path / "model")).get_input_schema()
    assert schema.input_names() == features
    assert schema.optional_input_names() == ["constant"]


def test_pyfunc_scores_a_spark_frame(spark, model, folder, tmp_path):
    engine, patients = Engine(spark, tmp_path), acceptable(mixed_cohort(20))
    scores = mlflow.pyfunc.load_model(str(folder)).predict(engine.frame(patients))
    assert_same_scores(engine.pandas(scores), model.transform(patients))
    assert "age" in scores.columns


@needs_any_type
def test_pyfunc_gives_a_value_the_label_that_transform_does(tmp_path):
    cohort = make_cohort(120, p=3)
    cohort["long"] = pd.array([None if i % 5 == 0 else 10**17 + i % 2 for i in cohort.id])
    cohort["dose"] = [Decimal(f"{i % 3}.50") for i in cohort.id]
    cohort["shift"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(6 * (cohort.id % 4), "h")
    cohort["size"] = np.float32(0.1) * (cohort.id % 7 < 3).to_numpy()
    model = fit(cohort, categorical=["long", "dose", "shift", "size"])
    save_model(model, tmp_path / "model")
    scores = mlflow.pyfunc.load_model(str(tmp_path / "model")).predict(cohort)
    assert_same_scores(scores, model.transform(cohort))


def test_the_folder_is_explicit_and_holds_no_pickle(model, folder):
    signature = mlflow.models.Model.load(str(folder)).signature
    assert set(signature.inputs.input_names()) == {"x0", "x1", "x2", "age", "smoker", "site"}
    assert signature.outputs.input_names() == list(model.transform(mixed_cohort(2)).columns[-8:])
    requirements = (folder / "requirements.txt").read_text().split()
    assert f"numpy=={np.__version__}" in requirements
    assert not [line for line in requirements if "spark" in line]
    assert {path.suffix for path in (folder / "data").iterdir()} == {".json", ".npz"}
    assert not [*folder.rglob("*.pkl"), *folder.rglob("*.pyc")]


def test_a_fresh_process_without_spark_scores_with_the_logged_code(model, folder, tmp_path):
    acceptable(mixed_cohort(20)).to_parquet(tmp_path / "in.parquet")
    script = f"""
import sys
sys.modules["pyspark"] = None
import mlflow, pandas
pyfunc = mlflow.pyfunc.load_model({str(folder)!r})
assert sys.modules["hits_spark"].__file__.startswith({str(folder)!r})
pyfunc.predict(pandas.read_parquet("in.parquet")).to_parquet("out.parquet")
"""
    subprocess.run([sys.executable, "-B", "-c", script], cwd=tmp_path, check=True)
    assert_same_scores(pd.read_parquet(tmp_path / "out.parquet"), model.transform(mixed_cohort(20)))


def test_logging_warns_of_a_column_with_one_carrier():
    model = fit(make_cohort(100, p=3).assign(rare=np.arange(100) == 7))
    with pytest.warns(HITSWarning, match="'rare'"):
        log_model(model)


def test_a_model_with_rows_is_logged_only_on_request():
    model = fit(make_cohort(100, p=3), keep_rows=True, tau=10.0)
    with pytest.raises(HITSError, match="allow_rows=True"):
        log_model(model)
    assert load_model(log_model(model, allow_rows=True).model_uri).estimator.keep_rows
