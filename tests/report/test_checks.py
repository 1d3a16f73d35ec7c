import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.metrics import roc_auc_score

from hits_spark import HITS, HITSError
from hits_spark.diagnostics.sensitivity import e_value, e_values
from hits_spark.report import examine
from hits_spark.report.examination import check_warnings
from hits_spark.simulation.paper import PaperDesign
from tests.support import fit, make_cohort


def examined(cohort, **options):
    return examine(fit(cohort, **options), cohort=cohort)


def warned(found, words):
    return any(words in warning for warning in check_warnings(found))


def test_lack_of_fit_fires_on_acic(cohorts):
    x, truth = (pd.read_csv(cohorts / "acic2016" / name) for name in ("x.csv", "zymu_1.csv"))
    cohort = x.assign(z=truth["z"], y=np.where(truth["z"], truth["y1"], truth["y0"]))
    found = examine(HITS(treatment="z", outcome="y").fit(cohort), cohort=cohort)
    assert warned(found, "`expand`")


def test_the_papers_design_raises_no_warning():
    rows = PaperDesign(200).draw(np.random.default_rng(0)).rows
    cohort = pd.DataFrame(rows.design).add_prefix("x").assign(z=rows.arm, y=rows.outcome)
    found = examine(HITS(treatment="z", outcome="y").fit(cohort), cohort=cohort)
    assert found.checks.misfit.tests > 100
    assert list(check_warnings(found)) == []


def test_lack_of_fit_holds_its_level_under_heteroskedasticity():
    p_values = []
    for seed in range(40):
        cohort = make_cohort(500, seed=seed)
        cohort["y"] += np.random.default_rng(seed + 100).standard_normal(500) * cohort["x1"] ** 2
        p_values.append(examined(cohort).checks.misfit.p_value)
    assert np.mean(np.array(p_values) < 0.05) <= 0.1


def test_a_trivial_misfit_is_found_but_not_warned_of():
    cohort = make_cohort(28_000)
    found = examined(cohort.assign(y=cohort["y"] + 0.05 * cohort["x1"] * cohort["x2"]))
    assert found.checks.misfit.p_value < 0.01
    assert not warned(found, "lack of fit")


def test_a_misfit_is_named_and_measured():
    cohort = make_cohort(8000)
    misfit = examined(cohort.assign(y=cohort["y"] + cohort["x3"] * cohort["x4"])).checks.misfit
    assert misfit.term in ("the product of x3 and x4", "the product of x4 and x3")
    assert misfit.share == pytest.approx(0.5, abs=0.04)


@pytest.mark.parametrize("noise", [0, 0.3])
def test_overlap_fires_when_the_arms_are_separated(noise):
    cohort = make_cohort(1500)
    index = cohort["x3"] + cohort["x4"] + noise * np.random.default_rng(1).standard_normal(1500)
    assert warned(examined(cohort.assign(arm=np.where(index > 0, "new", "usual"))), "overlap")


def test_a_rare_treatment_is_not_poor_overlap():
    cohort = make_cohort(6000).assign(arm=np.where(np.arange(6000) % 40, "usual", "new"))
    assert examined(cohort).checks.overlap.poorly_matched == 0


def test_the_propensity_is_as_good_as_a_logistic_regression():
    cohort = make_cohort(4000)
    treated, x = cohort["arm"] == "new", sm.add_constant(cohort.filter(like="x"))
    expected = roc_auc_score(treated, sm.Logit(treated, x).fit(disp=0).predict())
    assert examined(cohort).checks.overlap.c_statistic == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_balance_is_of_the_weighted_patients(family):
    cohort = make_cohort(1000).assign(y=lambda t: (t["y"] > 0) * 1, w=lambda t: 1 + t["id"] % 3)
    found = examined(cohort, family=family, weight="w").balance.set_index("feature")
    repeated = cohort.loc[cohort.index.repeat(cohort["w"])].groupby("arm")[list(found.index)]
    gap = repeated.mean().loc["new"] - repeated.mean().loc["usual"]
    np.testing.assert_allclose(found["difference"], gap / repeated.var(ddof=0).mean() ** 0.5)


def test_subgroups_are_over_everyone_when_the_checks_are_sampled(engine, monkeypatch):
    monkeypatch.setattr("hits_spark.report.examination.SAMPLE", 500)
    cohort = make_cohort(2000).assign(a=lambda t: t["x1"] > 0, b=lambda t: t["id"] % 3)
    model = fit(cohort)
    scores = model.transform(cohort)
    found = examine(model, cohort=engine.frame(cohort), scores=engine.frame(scores), by=["a", "b"])
    assert found.checks.sampled
    assert 400 < found.checks.patients < 600
    expected = pd.concat([model.average_effect(cohort, by=name) for name in "ab"])
    columns = ["estimate", "lower", "patients"]
    np.testing.assert_allclose(found.subgroups.table[columns], expected[columns])
    steps = found.effects.intervals
    assert np.average(steps["upper"], weights=steps["patients"]) == pytest.approx(
        scores["ite_upper"].mean()
    )
    bars = found.effects.histogram[1:-1]
    counts = [scores["ite"].between(row.left, row.right).sum() for row in bars.itertuples()]
    np.testing.assert_allclose(bars["patients"], counts, atol=3)


def test_another_cohort_is_refused():
    with pytest.raises(HITSError, match="fitted on"):
        examine(fit(make_cohort(600)), cohort=make_cohort(500))


def test_e_values():
    assert e_value(np.log(2)) == e_value(-np.log(2)) == pytest.approx(2 + 2**0.5)
    cohort = make_cohort(4000).assign(y=lambda t: (t["y"] > 1.5) * 1)
    model = fit(cohort, family="binomial")
    risks = [model.expected_outcome(cohort, arm)["expected"].mean() for arm in ("new", "usual")]
    found = e_values(model)
    assert found.estimate == pytest.approx(e_value(np.log(risks[0] / risks[1])), rel=0.03)
    assert 1 < found.interval < found.estimate

    cohort = make_cohort(4000)
    model, spread = fit(cohort), cohort.groupby("arm")["y"].var().mean() ** 0.5
    expected = e_value(0.91 * model.average_effect()["estimate"][0] / spread)
    assert e_values(model).estimate == pytest.approx(expected, rel=0.01)
