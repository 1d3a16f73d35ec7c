"""The public names: that they stay, explain themselves, and are all that completion shows."""

import inspect
import re
from importlib import import_module

import pytest
from sklearn.base import clone

import hits_spark
from hits_spark import HITS, HITSError
from hits_spark.cli.config.study_keys import Study
from hits_spark.descriptions.output_columns import EFFECTS
from tests.support import ROLES, fit, make_cohort

PLOTS = "plot_balance plot_coefficients plot_distribution plot_intervals plot_overlap"
# Every path that the docs of a release named. Add to it, and take nothing away.
RELEASED = {
    "": "HITS HITSModel HITSError HITSWarning SharedEncoding SiteMoments discoveries with_codes "
    "with_matrix",
    ".cli": "main task",
    ".core": "Moments Projection Projector project",
    ".core.comparators": "debiased_lasso one_constraint plugin_lasso",
    ".core.projection": "Projection Projector project project_bounded",
    ".evaluation": "Evaluation evaluate plot_calibration plot_uplift write_evaluation",
    ".ml": "HITSEstimator HITSTransformer",
    ".mlflow": "check_model_name load_model log_fit log_model log_results log_scoring save_model "
    "summarise_scores tracked_run",
    ".mlflow.flavor": "save_model",
    ".report": f"Findings examine summary_html write_report plot_subgroups {PLOTS}",
    ".simulation.runner": "simulate",
    ".spark.session": "with_shipped_config",
    ".sql": "register",
}
PATHS = [(f"hits_spark{path}", name) for path, names in RELEASED.items() for name in names.split()]


def undescribed(public):
    text = inspect.getdoc(public) or ""
    names = [name for name in inspect.signature(public).parameters if name not in ("self", "cls")]
    return (
        [n for n in names if not re.search(rf"^ +\**{n}:|`{n}`", text, re.M)] if text else ["all"]
    )


@pytest.mark.parametrize(("module", "name"), PATHS)
def test_a_released_name_imports_and_describes_its_arguments(module, name):
    public = getattr(import_module(module), name)
    assert public.__doc__
    if inspect.isfunction(public):
        assert undescribed(public) == []


@pytest.mark.parametrize("name", ["HITS", "HITSModel", "SharedEncoding", "SiteMoments"])
def test_every_public_method_describes_its_arguments(name):
    kind = getattr(hits_spark, name)
    shown = dir(HITS(**ROLES) if kind is HITS else object.__new__(kind))
    methods = [m for n in shown if inspect.isroutine(m := getattr(kind, n, None))]
    assert methods and {m.__name__: undescribed(m) for m in methods if undescribed(m)} == {}


def test_the_estimators_arguments_are_the_commands_keys_and_are_described():
    assert set(HITS(**ROLES).get_params()) == set(Study.model_fields)
    assert undescribed(HITS) == []


def test_every_column_of_transform_is_described():
    cohort = make_cohort()
    scores = fit(cohort).transform(cohort, details=True, power_at=1, sparsity=2)
    described = {name for names in EFFECTS for name in names.split(", ")}
    stems = {re.sub("_(se|lower|upper|lam|p_value)$", "", c) for c in scores.filter(like="ite")}
    assert stems <= described
    assert all(names in hits_spark.HITSModel.transform.__doc__ for names in EFFECTS)


def test_completion_shows_public_names_only():
    assert set(RELEASED[""].split()) == set(dir(hits_spark))
    shown = {*dir(fit(make_cohort())), *dir(HITS(**ROLES))}
    assert {"transform", "summary", "fit", "outcome"} <= shown
    assert not shown & {"fitted", "encoding", "scorer", "assign", "part", "_pair"}


def test_scikit_learn_can_clone_and_change_an_estimator():
    study, cohort = HITS(**ROLES, exclude="x5"), make_cohort()
    copy = clone(study)
    assert copy == study and copy is not study and not copy.direction_stated
    model = copy.fit(cohort)
    assert copy.set_params(treated="usual", control="new", higher_is_better=True) is copy
    assert copy.direction_stated and copy.get_params()["treated"] == ("usual",)
    assert model.estimator == study
    assert copy.fit(cohort).crude_effect == pytest.approx(-model.crude_effect)


def test_a_refused_change_leaves_the_estimator_as_it_was():
    study = HITS(**ROLES)
    for change, cause in [({"lam": 2, "tol": 0.01}, "lam must"), ({"lamb": 1}, "no parameter")]:
        with pytest.raises(HITSError, match=cause):
            study.set_params(**change)
    assert study == HITS(**ROLES)
    with pytest.raises(HITSError, match="describes a fitted model"):
        study.fit(make_cohort()).estimator.set_params(family="binomial")
