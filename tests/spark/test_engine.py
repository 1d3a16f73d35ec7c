import re

import numpy as np
import pytest

from hits_spark import HITS
from tests.support import ROLES, assert_same_effects, fit, make_cohort


def test_scoring_is_lazy_and_has_one_udf_and_no_shuffle_or_join(spark, capsys):
    cohort = make_cohort()
    frame = spark.range(5).selectExpr(*(f"raise_error(string(id)) + 0d as x{j}" for j in range(6)))
    fit(cohort).transform(frame).explain()
    plan = capsys.readouterr().out
    assert plan.count("ArrowEvalPython") == len(re.findall(r"score\w*\(", plan)) == 1
    assert "Exchange" not in plan and "Join" not in plan


def test_moments_too_large_for_one_row_of_a_shuffle(spark):
    cohort = make_cohort(300, 420)
    matrix = cohort.filter(like="x").to_numpy()
    frame = cohort[["id", "arm", "y"]].assign(x=matrix.tolist())
    model = fit(spark.createDataFrame(frame).repartition(3))
    assert model.fitted.arms[0].gram.nbytes > 2**20
    assert_same_effects(model.transform(matrix), fit(cohort).transform(cohort))


@pytest.mark.parametrize("rows", [7, 10_000])
def test_clusters_and_arrays_across_arrow_batches(spark, rows):
    cohort = make_cohort(300).assign(site=np.arange(300) % 50)
    frame = cohort[["id", "arm", "y", "site"]].assign(x=cohort.filter(like="x").to_numpy().tolist())
    setting = "spark.sql.execution.arrow.maxRecordsPerBatch"
    spark.conf.set(setting, rows)
    try:
        on_spark = spark.createDataFrame(frame)
        scores = fit(on_spark, cluster="site").transform(on_spark).toPandas()
    finally:
        spark.conf.unset(setting)
    assert_same_effects(scores, fit(cohort, cluster="site").transform(cohort))


@pytest.mark.parametrize(
    ("change", "options", "passes"),
    [
        ({}, {"variance": "model"}, 2),
        ({}, {}, 3),
        ({"ward": ["a", "b", "c"] * 200}, {}, 4),
        ({"x0": [np.nan, *range(599)]}, {}, 4),
        ({"site": np.arange(600) % 50}, {"cluster": "site"}, 4),
    ],
)
def test_the_documented_number_of_passes(change, options, passes):
    frame = make_cohort().assign(**change)
    assert len(HITS(**ROLES, **options).fit(frame).summary.passes) == passes
