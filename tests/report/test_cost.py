"""The report takes the arms' balance from the model, and reads the cohort only if it must."""

from dataclasses import replace

import numpy as np
import pytest

from hits_spark.diagnostics.balance import balance_table, feature_moments
from hits_spark.engines import as_table
from hits_spark.features.reader import RowReader, TableCohort
from hits_spark.tables.passes import Passes
from tests.support import fit, make_cohort


def test_a_logistic_model_knows_its_balance_and_an_older_one_reads_it():
    cohort = make_cohort().assign(
        y=lambda frame: (frame["y"] > 0.5) * 1, x5=lambda f: f["x5"] + 1e7
    )
    model, features = fit(cohort, family="binomial"), cohort.filter(like="x").groupby(cohort["arm"])
    means, variances = features.mean(), features.var(ddof=0)
    expected = (means.loc["new"] - means.loc["usual"]) / np.sqrt(variances.mean())

    older = replace(model, fitted=replace(model.fitted, arm_features=None))
    rows = TableCohort(Passes(as_table(cohort)), RowReader(model.roles, model.encoding))
    assert feature_moments(older, None) is None
    for arms in (feature_moments(model, None), feature_moments(older, rows)):
        table = balance_table(model, arms).set_index("feature")
        assert dict(table["difference"]) == pytest.approx(dict(expected), abs=1e-6)
