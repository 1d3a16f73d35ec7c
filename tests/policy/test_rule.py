import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks import rules as benchmark
from hits_spark import HITS, HITSError, HITSWarning
from hits_spark.api.migrations import FORMAT_VERSION
from hits_spark.display.pages import render
from hits_spark.evaluation import evaluate
from hits_spark.policy import Rule, learn_rule
from hits_spark.policy.questions import questions_in
from tests.policy.cohorts import MESSY, WARD, WARDS, messy_cohort
from tests.support import ROLES, fit, make_cohort

SAVED = Path(__file__).parents[1] / "data" / "models"


@pytest.fixture(scope="module")
def cohort():
    """The effect is 1 + x1."""
    return make_cohort(3000)


@pytest.fixture(scope="module")
def model(cohort):
    return fit(cohort)


@pytest.fixture(scope="module")
def messy_rule():
    table, _ = messy_cohort()
    return learn_rule(fit(table, **MESSY), table)


def test_a_true_rule_on_two_of_thirty_features_is_found():
    trials = [benchmark.trial(benchmark.TRUE_RULES[0], seed) for seed in (100, 101)]
    assert min(trial["share_of_best_gain"] for trial in trials) >= 0.9


def test_a_constant_effect_is_seldom_split():
    design = benchmark.Design("none", lambda x: 0 * x[:, 0], patients=1000, columns=6)
    assert sum(benchmark.trial(design, seed)["splits"] for seed in range(20)) <= 2


def test_one_arm_for_everyone_says_so(cohort):
    helped = cohort.assign(y=cohort["y"] + 5 * (cohort["arm"] == "new"))
    rule = learn_rule(fit(helped), helped, arm_names={"new": "the pill"}, outcome_name="sleep")
    assert "No split clearly beats giving everyone the pill" in repr(rule)
    assert "is in sleep" in repr(rule) and "over giving everyone arm = usual" in repr(rule)
    assert set(rule.transform(helped[["id"]])["rule"]) == {"new"}
    assert rule.gains["new"].estimate == 0 and rule.gains["usual"].lower > 5


@pytest.mark.parametrize("depth", [1, 2, 3])
@pytest.mark.parametrize(("cost", "threshold"), [(0.0, -1), (1.5, 0.5)])
def test_a_cost_moves_the_threshold(model, cohort, depth, cost, threshold):
    (question,) = questions_in(learn_rule(model, cohort, depth, cost=cost).tree)
    assert question.feature.labels == ["x1"] and abs(question.threshold - threshold) < 0.4


def test_a_rule_of_three_questions_is_found():
    table = make_cohort(6000)
    helped = (table[["x3", "x4", "x5"]] > -0.5).all(axis=1)
    table["y"] += (table["arm"] == "new") * (np.where(helped, 2, -2) - 1 - table["x1"])
    rule = learn_rule(fit(table), table, depth=3)
    assert len(questions_in(rule.tree)) == 3
    assert ((rule.transform(table)["rule"] == "new") == helped).mean() > 0.93


def test_the_value_is_the_mean_score_of_patients_whom_the_search_did_not_see(model, cohort):
    hashes = pd.util.hash_array(cohort["id"].astype(str).to_numpy(object))
    unseen = (hashes >> np.uint64(8)) % np.uint64(2**20) < 2**18
    rule = learn_rule(model, cohort, cost=1.0)
    scores = rule.transform(model.doubly_robust_scores(cohort))[unseen]
    treats = scores["rule"] == "new"
    value, gain = (
        scores["dr_treated"].where(treats, scores["dr_control"]),
        treats * (scores["dr"] - 1),
    )
    assert (rule.held_out, rule.learned_on) == (unseen.sum(), (~unseen).sum())
    assert (rule.value.estimate, rule.value.se) == pytest.approx((value.mean(), value.sem()))
    assert (rule.gains["usual"].estimate, rule.gains["usual"].se) == pytest.approx(
        (gain.mean(), gain.sem())
    )

    # Turn the effect round among the held-out patients: the rule stays, and is seen to lose.
    turned = cohort.assign(y=cohort["y"] - 2 * cohort["x1"] * unseen * (cohort["arm"] == "new"))
    misled = learn_rule(fit(turned), turned, cost=1.0)
    assert (misled.transform(cohort)["rule"] == rule.transform(cohort)["rule"]).mean() > 0.9
    assert misled.gains["usual"].upper < 0 and "It loses" in repr(misled)


def test_it_speaks_in_the_tables_names_and_units(messy_rule):
    table, helped = messy_cohort(seed=1)
    assert ((messy_rule.transform(table)["rule"] == "new") == helped).mean() > 0.98
    (number,) = [q for q in questions_in(messy_rule.tree) if hasattr(q, "threshold")]
    assert 18 < number.threshold < 22 and not number.if_missing
    assert f"if crp is at most {number.threshold}:" in repr(messy_rule)
    assert f"{WARD} is East  Wing or {WARDS[1]}" in repr(messy_rule)
    page = render("rule.html", rule=messy_rule.drawing())
    assert "St. Mary&#39;s" in page and page.count("<b>Give ") == 3


@pytest.mark.parametrize("values", [np.round, np.asarray, lambda x: np.round(900 * x)])
def test_no_threshold_is_a_patients_value(cohort, values, tmp_path):
    table = cohort.assign(x1=values(cohort["x1"]))
    rule = learn_rule(fit(table), table, cost=1.0)
    assert questions_in(rule.tree)
    assert not {q.threshold for q in questions_in(rule.tree)} & {*table["x1"]}


@pytest.mark.parametrize("version", range(2, FORMAT_VERSION + 1))
def test_a_saved_rule_gives_its_stored_arms(version, messy_rule, tmp_path):
    folder = SAVED / f"v{version}" / "rule"
    stored, rule = pd.read_parquet(folder / "arms.parquet"), Rule.load(folder / "rule")
    assert list(rule.transform(stored.drop(columns="rule"))["rule"]) == list(stored["rule"])
    assert f"{rule}\n" == (folder / "card.txt").read_text()
    messy_rule.save(tmp_path / "rule")
    again = Rule.load(tmp_path / "rule")
    assert (repr(again), again.sql()) == (repr(messy_rule), messy_rule.sql())
    assert json.dumps(again.metrics()) == json.dumps(messy_rule.metrics())


def test_several_arms_each_go_where_they_are_best():
    table = make_cohort(6000).assign(arm=np.random.default_rng(1).choice(["a", "b", "c"], 6000))
    best = np.where(table["x4"] > 0, "a", np.where(table["x5"] > 0, "b", "c"))
    table["y"] -= 2 * (table["arm"] == best)
    model = fit(table, treated=None, control=None, arms=["a", "b", "c"], higher_is_better=False)
    assert (learn_rule(model, table).transform(table)["rule"] == best).mean() > 0.93
    assert "c" not in set(learn_rule(model, table, cost={"c": 4}).transform(table)["rule"])


def test_a_repeated_patient_in_a_cluster_is_a_weight_and_no_new_evidence(cohort):
    weighted = cohort.assign(w=1.0 + (cohort["x3"] > 0))
    repeated = weighted.loc[weighted.index.repeat(weighted["w"].astype(int))].assign(w=1.0)
    model = fit(weighted, weight="w", cluster="id", penalty=0)
    first, second = (learn_rule(model, t, 1, "x1", 1.0).gains["new"] for t in (weighted, repeated))
    assert first.estimate == pytest.approx(second.estimate, abs=0.3 * first.se)
    assert first.se == pytest.approx(second.se, rel=0.05)


def test_a_censored_risk_needs_its_direction():
    rng = np.random.default_rng(0)
    table = make_cohort(5000)
    helped = table["x3"] > 0
    event = rng.random(5000) < np.where(helped == (table["arm"] == "new"), 0.2, 0.6)
    time, leaves = rng.random(5000) + ~event, rng.exponential(2, 5000)
    table = table.assign(y=np.minimum(time, leaves), seen=time <= leaves)
    study = {"observed": "seen", "horizon": 1, "family": "binomial"}
    with pytest.raises(HITSError, match="good or bad"):
        learn_rule(fit(table, **study), table)
    with pytest.raises(HITSError, match="good or bad"):
        learn_rule(fit(table.assign(y=1 * event), exclude="seen"), table)
    rule = learn_rule(fit(table, **study, higher_is_better=False), table)
    assert ((rule.transform(table)["rule"] == "new") == helped).mean() > 0.95
    assert abs(rule.value.estimate - 0.2) < 3 * rule.value.se < 0.1


def coded_cohort():
    """`new` helps those with a code, if the second entry of their vector is above zero."""
    rng, table = np.random.default_rng(0), make_cohort(2000)[["id", "arm"]]
    counts, vectors = rng.poisson(0.7, (2000, 80)), rng.standard_normal((2000, 2))
    codes = [{f"c'{j}": float(row[j]) for j in np.flatnonzero(row)} for row in counts]
    helped = (counts[:, 70] > 0) & (vectors[:, 1] > 0)
    y = (table["arm"] == "new") * np.where(helped, 2, -2) + rng.standard_normal(2000)
    return table.assign(y=y, codes=codes, vector=vectors.tolist()), helped


def test_codes_and_vectors_are_asked_about_by_name():
    table, helped = coded_cohort()
    rule = learn_rule(HITS(**ROLES, log1p="codes").fit(table, code_names={"c'70": "Asthma"}), table)
    assert "there is no Asthma" in repr(rule) and len(rule.searched) == 60
    assert ((rule.transform(table)["rule"] == "new") == helped).mean() > 0.97


def test_a_low_measurement_in_a_map_is_not_called_absent():
    rng, table = np.random.default_rng(0), make_cohort(2000)[["id", "arm"]]
    crp = rng.uniform(0.05, 1.2, 2000) * (rng.random(2000) < 0.8)
    y = (table["arm"] == "new") * np.where(crp > 0.6, 2, -2) + rng.standard_normal(2000)
    table = table.assign(y=y, latest=[{"crp": value} if value else {} for value in crp])
    rule = learn_rule(fit(table), table, depth=1)
    (question,) = questions_in(rule.tree)
    assert question.threshold == pytest.approx(0.6, abs=0.05)
    assert f"if latest[crp] is at most {question.threshold}, or is absent:" in repr(rule)


def in_sql(spark, rule, frame):
    rows = rule.transform(frame).selectExpr("rule", f"{rule.sql()} AS sql").collect()
    return [row.rule for row in rows], [row.sql for row in rows]


def test_spark_and_sql_agree_with_pandas(spark, messy_rule):
    table, _ = messy_cohort()
    frame = spark.createDataFrame(table).repartition(3)
    assert repr(learn_rule(fit(table, **MESSY), frame)) == repr(messy_rule)

    numbers = [5.0, 50.0, 999.0, None, float("nan"), float("inf"), -1.0]
    texts = [" 5", "1,050", "999", None, "NA", "<0.5", "$7", "1d"]
    wards = [*WARDS, " east wing ", "new ward", None, "?"]
    for kind, values in (("double", numbers), ("string", texts)):
        learned = table if kind == "double" else table.assign(crp=table["crp"].map(str))
        rule = learn_rule(fit(learned, **MESSY), learned)
        rows = [(value, ward) for value in values for ward in wards]
        frame = spark.createDataFrame(rows, f"crp {kind}, ward string").toDF("crp", WARD)
        by_transform, by_sql = in_sql(spark, rule, frame)
        assert by_transform == by_sql and set(by_sql) == {"new", "usual", None}


def test_sql_reads_codes_vectors_and_numbered_levels(spark, cohort):
    table, _ = coded_cohort()
    rows = [*table[["codes", "vector"]][:50].itertuples(index=False), (None, [1.0]), ({}, None)]
    frame = spark.createDataFrame(rows, "codes map<string,double>, vector array<double>")
    by_transform, by_sql = in_sql(spark, learn_rule(fit(table), table), frame)
    assert by_transform == by_sql and set(by_sql) == {"new", "usual", None}

    staged = cohort.assign(x1=cohort["x1"].round().clip(-2, 2).where(cohort["x1"] < 1.5))
    frame = spark.createDataFrame(staged[:200])
    for cost, arms in ((1.5, {"new", "usual"}), (9, {"usual"})):
        rule = learn_rule(fit(staged, categorical="x1"), staged, cost=cost)
        by_transform, by_sql = in_sql(spark, rule, frame)
        assert by_transform == by_sql and set(by_sql) == arms


def test_evaluate_values_a_rule_on_request(model, cohort):
    rule, later = learn_rule(model, cohort), make_cohort(3000, seed=1)
    assert "follow the rule" not in evaluate(model, later).policies.index
    cross_fitted = evaluate(model.estimator, later, folds=3, rule=learn_rule)
    for result in (evaluate(model, later, rule=rule), cross_fitted):
        gain = result.gains.loc["follow the rule", "treat everyone"]
        assert abs(gain.estimate - 0.083) < 3 * gain.se < 0.083  # E[(-1 - x1)+]
        assert "Following the rule gains" in repr(result)
    assert "Following the rule loses" in repr(
        evaluate(model, later.assign(y=-later["y"]), rule=rule)
    )
    with pytest.raises(HITSError, match="learns one for each fold"):
        evaluate(model.estimator, later, rule=rule)


def test_too_few_held_out_patients_give_no_value(model, cohort):
    with pytest.warns(HITSWarning, match="Too few patients"):
        rule = learn_rule(model, cohort, held_out=0.002)
    assert rule.value is None and "has not been valued" in repr(rule)
    assert learn_rule(model, cohort, held_out=0).learned_on == 3000


def test_what_cannot_be_learned_is_refused(model, cohort):
    refusals = {
        "depth must be": {"depth": 4},
        "no feature 'x9'": {"features": ["x9"]},
        "cost must be": {"cost": float("nan")},
        "no arm 'other'": {"cost": {"other": 1}},
        "min_leaf must be": {"min_leaf": 1},
        "too few patients": {"cohort": cohort[:30]},
        "no column 'y'": {"cohort": cohort.drop(columns="y")},
    }
    for message, options in refusals.items():
        with pytest.raises(HITSError, match=message):
            learn_rule(model, **{"cohort": cohort} | options)


@pytest.mark.cohorts
@pytest.mark.parametrize("depth", [1, 2, 3])
def test_actg_175_is_given_combination_therapy(cohorts, depth):
    table = pd.read_csv(cohorts / "actg175" / "ACTG175.csv")
    later = ["offtrt", "cd496", "r", "cd820", "cens", "days", "arms"]
    model = HITS(treatment="treat", outcome="cd420", id="pidnum", exclude=later).fit(table)
    rule = learn_rule(model, table, depth)
    assert (rule.transform(table)["rule"] == "1").mean() >= 0.9
    assert rule.gains["0"].lower > 0
