"""A case draws a finding, follows its cure, and measures what was gained against a known truth.

@case("repeated-ids")
def test_clustering_lengthens_the_interval(finding):
    before = finding.drawn(fit, table)
    after = finding.gone(fit, table, cluster="id")
    assert ...
"""

import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from hits_spark import HITSError, HITSModel, HITSWarning
from hits_spark.checks.catalog import CATALOG
from hits_spark.checks.finding import Words, warn
from hits_spark.cli.arguments import parse
from hits_spark.cli.preflight import checked_estimator
from hits_spark.cli.workspace import Workspace, read_study
from hits_spark.report.examination import check_warnings, examine
from tests.support import ROLES, make_cohort

SEED = 0
COVERED = set()
FLAGS = [f"--{name}={value}" for name, value in ROLES.items()]


def case(code):
    """Register a test as following the cure of `code`, which its fixture `finding` watches."""
    COVERED.add(code)
    return pytest.mark.parametrize("finding", [code], indirect=True)


class Watch:
    """Each method calls `action`, checks for the code among its warnings, and gives its result."""

    def __init__(self, code):
        self.code, self.was_drawn = code, False

    def drawn(self, action, /, *arguments, **options):
        result, codes = _heard(action, arguments, options)
        assert self.code in codes
        self.was_drawn = True
        return result

    def refused(self, action, /, *arguments, **options):
        """For a finding that stops the work. The error has no code, so it goes by the cure."""
        with pytest.raises(HITSError, match=re.escape(Words(CATALOG[self.code].cure, {}))):
            action(*arguments, **options)
        self.was_drawn = True

    def gone(self, action, /, *arguments, **options):
        result, codes = _heard(action, arguments, options)
        assert self.code not in codes
        return result


def _heard(action, arguments, options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", HITSWarning)
        result = action(*arguments, **options)
    return result, [each.message.code for each in caught if each.category is HITSWarning]


# Designs


def draws(stream=0):
    return np.random.default_rng([SEED, 1, stream])


def cohort(n=2000, p=4, stream=0):
    """The effect is 1 + x1. Unless x0 is adjusted for, its average is about 0.5 too high."""
    return make_cohort(n, p, seed=100 * SEED + stream)


def effect(table):
    return 1 + table["x1"]


def treated(table):
    return table["arm"] == "new"


def assigned(table, log_odds, stream=0):
    """`table` with its arms drawn afresh. Its outcome is then to be made again."""
    given = draws(1000 + stream).random(len(table)) < expit(log_odds)
    return table.assign(arm=np.where(given, "new", "usual"))


def with_outcome(table, baseline, gain, stream=0):
    noise = draws(2000 + stream).standard_normal(len(table))
    return table.assign(y=baseline + treated(table) * gain + noise)


def confounded_by(values, strength=1.0):
    """A cohort in which `values`, which it lacks, drive both the arm and the outcome."""
    score = np.asarray((values - values.mean()) / values.std())
    table = assigned(cohort(len(score)), 0.7 * score)
    return with_outcome(table, strength * score, effect(table))


def with_events(n=2000):
    """A yes or no, and each patient's effect on its risk: the new arm lowers it."""
    table = cohort(n)
    usual, new = expit(0.5 * table["x0"] + 0.5), expit(0.5 * table["x0"] - 1)
    happens = draws().random(n) < np.where(treated(table), new, usual)
    return table.assign(y=1 * happens), new - usual


def with_times(n=2000):
    """A censored time, and the effect on its mean up to 10: the new arm delays the event."""
    table, rng = cohort(n), draws()
    time, leaves = rng.exponential(np.where(treated(table), 12, 4)), rng.exponential(30, n)
    table = table.assign(y=np.minimum(time, leaves), seen=1 * (time <= leaves))
    return table, 12 * -np.expm1(-10 / 12) - 4 * -np.expm1(-10 / 4)


# What a user runs


def configured(*line):
    return parse([str(word) for word in line])[1]


def command_fit(*flags):
    """The model of `hits fit`, without the seconds that logging it to MLflow takes."""
    config = configured("fit", "--output=out", *flags)
    estimator = checked_estimator(config)
    return estimator.fit(read_study(Workspace(None), config, estimator)[1])


def csv_fit(table, *flags, **writing):
    table.to_csv(path := Path("cohort.csv"), index=False, **writing)
    return command_fit(f"--data={path}", *FLAGS, *flags)


def reported(model, **parts):
    """The report's numbers. What only its page would say is emitted, for `Watch` to hear."""
    found = examine(model, **parts)
    warn(*found.overview.findings, *check_warnings(found))
    return found


# Measures. A result is a model, or a table whose first row is an average.


def average(result):
    return (result.average_effect() if isinstance(result, HITSModel) else result).iloc[0]


def patients(model):
    return sum(model.summary.patients.values())


def error(result, truth):
    return abs(average(result).estimate - np.mean(truth))


def covers(result, truth):
    """At 99%, so that few of these many cases hang on their seed."""
    return error(result, truth) < 2.576 * average(result).se


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def individual_error(model, table, truth, column="ite"):
    scores = model.transform(table, pooled=column == "ite_pooled")
    return rms(scores[column].to_numpy(float) - truth)


def advised(model, table, arm):
    return (model.transform(table)["ite_recommendation"] == arm).mean()


def assert_corrected(before, after, truth, truth_after=None):
    """The interval missed, and now covers. A cure that changes who is studied has its own truth."""
    truth_after = truth if truth_after is None else truth_after
    assert not covers(before, truth) and not covers(before, truth_after)
    assert covers(after, truth_after)
    assert error(after, truth_after) < error(before, truth) / 2


def assert_unchanged(before, after):
    """For a cure that only confirms what was assumed."""
    pd.testing.assert_series_equal(average(before), average(after))
