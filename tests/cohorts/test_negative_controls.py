from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, stats

from benchmarks.negative_controls import DESIGNS, NAMES, coverage, estimator, study
from hits_spark import HITSError, HITSModel
from hits_spark.core.estimators.intervals import Normal
from hits_spark.core.inference.empirical_null import EmpiricalNull
from hits_spark.diagnostics.negative_controls import negative_controls


@pytest.fixture(scope="module")
def cohort():
    return study(DESIGNS["no effect"], 0)[0]


def test_the_null_maximises_the_published_likelihood():
    rng = np.random.default_rng(0)
    se = rng.uniform(0.05, 0.4, 30)
    estimates = rng.normal(0.3, np.hypot(0.2, se))
    best = optimize.minimize(
        lambda null: -stats.norm.logpdf(estimates, null[0], np.hypot(null[1], se)).sum(), [0, 1]
    )
    null = EmpiricalNull.of(Normal(estimates, se**2))
    assert [null.mean, null.spread] == pytest.approx(np.abs(best.x), abs=1e-3)


def test_a_control_is_a_censoring_weighted_regression_in_each_arm(cohort):
    table, logs, variance = cohort.patients, [], 0
    x = sm.add_constant(table.filter(regex=r"^x\d").to_numpy())
    day = np.array([times.get(NAMES[3], np.nan) for times in table["controls"]])
    for arm in (table["arm"] == "a", table["arm"] == "b"):
        followed = (table["follow_up"][arm].to_numpy() >= day[arm, None]).mean(axis=1)
        outcome = np.divide(1, followed, out=np.zeros(arm.sum()), where=day[arm] <= 365)
        risk = sm.OLS(outcome, x[arm]).fit(cov_type="HC1").t_test(x.mean(axis=0))
        logs.append(np.log(risk.effect.item()))
        variance += (risk.sd.item() / risk.effect.item()) ** 2
    row = negative_controls(estimator().fit(cohort), cohort).table.iloc[3]
    assert [row.risk_ratio, row.se] == pytest.approx(
        [np.exp(logs[0] - logs[1]), variance**0.5], 1e-3
    )


def test_a_saved_model_checks_a_spark_frame_alike(spark, cohort, tmp_path):
    model = estimator().fit(cohort)
    model.save(tmp_path / "model")
    loaded = HITSModel.load(tmp_path / "model")
    assert loaded.recruitment == model.recruitment
    types = ", ".join(f"x{n} double" for n in range(5))
    types += ", arm string, time double, event long, follow_up double, controls map<string, double>"
    rows = [
        (*row[:-1], {k: float(v) for k, v in row[-1].items()})
        for row in cohort.patients.to_numpy().tolist()
    ]
    remote = negative_controls(loaded, spark.createDataFrame(rows, types))
    assert remote.metrics() == pytest.approx(negative_controls(model, cohort).metrics(), abs=1e-4)


def test_too_few_controls_calibrate_nothing(cohort):
    kept = [
        {name: times[name] for name in NAMES[:4] if name in times}
        for times in cohort.patients["controls"]
    ]
    few = replace(cohort, patients=cohort.patients.assign(controls=kept))
    controls = negative_controls(estimator().fit(few), few)
    assert list(controls.averages.index) == ["plain"] and len(controls.estimated) == 4
    assert "Calibration needs 5" in " ".join(controls.sentences())
    with pytest.raises(HITSError, match="negative_controls="):
        negative_controls(estimator().fit(cohort.patients), cohort)


def test_calibration_restores_coverage():
    measured = coverage(DESIGNS["risk ratio 0.7"], studies=30)
    assert measured["calibrated_covers"] >= 0.9 and measured["plain_covers"] < 0.6
