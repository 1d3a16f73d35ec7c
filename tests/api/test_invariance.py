"""What must not matter. The cohort is wide enough for the projection to be a real Lasso."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hits_spark import HITSModel
from tests.support import assert_same_effects, fit, make_cohort


@pytest.fixture(scope="module")
def cohort():
    frame = make_cohort(300, 120)
    frame.loc[::9, "x3"] = np.nan
    return frame.assign(
        ward=np.random.default_rng(1).choice(list("abc"), 300), flag=frame["x4"] > 0
    )


@pytest.fixture(scope="module")
def model(cohort):
    fitted = fit(cohort)
    assert min(arm.lam for arm in fitted.fitted.arms) > 0.1
    return fitted


@pytest.fixture(scope="module")
def scores(model, cohort):
    return model.transform(cohort)


@pytest.mark.parametrize("partitions", [1, 7, 64])
def test_spark_gives_the_same_on_any_partitions(spark, cohort, scores, partitions):
    # Hashing twenty values leaves most of 64 partitions empty.
    frame = spark.createDataFrame(cohort.assign(lot=cohort["id"] % 20)).repartition(
        partitions, "lot"
    )
    found = fit(frame, exclude=["lot"]).transform(frame).select("id", "ite", "ite_se", "ite_status")
    assert_same_effects(found.toPandas().sort_values("id"), scores)


def test_cross_validation_gives_the_same_on_both_engines(spark, cohort):
    frame = cohort.drop(columns="id")
    on_spark = fit(spark.createDataFrame(frame).repartition(3), penalty="cv", id=None)
    assert_same_effects(
        on_spark.transform(frame), fit(frame, penalty="cv", id=None).transform(frame)
    )


def test_a_patient_scores_the_same_alone(model, cohort, scores):
    alone = pd.concat([model.transform(cohort.iloc[[row]]) for row in range(20)])
    assert_same_effects(alone, scores.head(20))


def test_reordered_and_extra_columns(model, cohort, scores):
    shuffled = cohort[cohort.columns[::-1]]
    assert_same_effects(model.transform(shuffled.assign(note="extra")), scores)
    assert_same_effects(fit(shuffled).transform(cohort), scores)


@given(
    st.sampled_from([1e-6, -2.54, 1e5]),
    st.sampled_from([0, 273.15, 1e9]),
    st.sampled_from(["x0", "x3", "x50"]),
)
def test_a_column_in_other_units(cohort, scores, factor, origin, column):
    converted = cohort.assign(**{column: (cohort[column] + origin) * factor})
    assert_same_effects(fit(converted).transform(converted), scores)


def test_a_saved_model_gives_identical_results(model, cohort, scores, tmp_path):
    model.save(tmp_path / "model")
    loaded = HITSModel.load(tmp_path / "model")
    pd.testing.assert_frame_equal(loaded.transform(cohort), scores, check_exact=True)
    pd.testing.assert_frame_equal(loaded.average_effect(), model.average_effect())


def test_swapping_the_arms_flips_the_sign(cohort, scores):
    swapped = fit(cohort, treated="usual", control="new").transform(cohort)
    assert_same_effects(swapped.assign(ite=-swapped["ite"]), scores)
    assert list(swapped["ite_recommendation"]) == list(scores["ite_recommendation"])


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_repeating_every_patient_under_cluster_changes_nothing(family):
    frame = make_cohort(1200, 150)
    frame["y"] = frame["y"] if family == "gaussian" else (frame["y"] > 0.5) * 1
    once = fit(frame, family=family, cluster="id").transform(frame)
    repeated = fit(pd.concat([frame] * 5), family=family, cluster="id").transform(frame)
    assert_same_effects(repeated, once, within=0.1)
    assert_same_effects(repeated, fit(frame, family=family).transform(frame), within=0.1)
