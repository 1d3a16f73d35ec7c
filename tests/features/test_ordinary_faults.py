"""Small, ordinary tables that invite a wrong number. Each gets the right one, or a reason."""

import warnings
from decimal import Decimal

import numpy as np
import pandas as pd

from hits_spark import HITS, HITSError, HITSWarning, with_codes


def _patients(n, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"x0": rng.normal(size=n), "x1": rng.normal(size=n)})
    return frame.assign(t=rng.integers(2, size=n)), rng


def _fit(frame, **options):
    return HITS(treatment="t", outcome="y", **options).fit(frame)


def _assert_told_or_right(fit, truth, about):
    """Refuse, or warn, in words that include one of `about`; or else get the average right."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model = fit()
        except HITSError as error:
            assert any(word in str(error) for word in about), f"unhelpful refusal: {error}"
            return
    said = " ".join(str(w.message) for w in caught if issubclass(w.category, HITSWarning))
    average = model.average_effect().iloc[0]
    assert any(word in said for word in about) or abs(average.estimate - truth) < 3 * average.se, (
        f"{average.estimate:.3f} ({average.lower:.3f} to {average.upper:.3f}), truth {truth:.3f}, "
        f"left out {model.summary.left_out}, warnings {said!r}"
    )


def test_event_coded_1_and_2():
    """R's coding: 1 is censored, 2 is dead."""
    frame, rng = _patients(4000)
    death = rng.exponential(np.where(frame.t, 10, 5))
    end = rng.exponential(np.where(frame.t, 5, 20))
    frame = frame.assign(y=np.minimum(death, end), status=1 + (death <= end))
    _assert_told_or_right(
        lambda: _fit(frame, observed="status", horizon=3, family="binomial"),
        truth=np.exp(-0.6) - np.exp(-0.3),
        about=["`event`", "'status'"],
    )


def _conaverageed_by_a_code():
    frame, rng = _patients(1000)
    carrier = rng.random(1000) < 0.4
    frame["t"] = (rng.random(1000) < np.where(carrier, 0.8, 0.2)).astype(int)
    frame = frame.assign(id=np.arange(1, 1001), y=3 * carrier + rng.normal(size=1000))
    return frame, pd.DataFrame({"id": frame.id[carrier], "code": 201826})


def test_codes_that_match_no_patient():
    """'000007' against 7."""
    frame, long = _conaverageed_by_a_code()
    long["id"] = long.id.map("{:06d}".format)
    _assert_told_or_right(
        lambda: _fit(with_codes(frame, long, id="id"), id="id"), 0.0, about=["code", "match"]
    )


def test_log_of_a_zero_outcome():
    """Half of the treated have an outcome of 0."""
    frame, rng = _patients(4000)
    spared = (frame.t == 1) & (rng.random(4000) < 0.5)
    frame["y"] = np.where(spared, 0, np.exp(7 + rng.normal(size=4000)))
    _assert_told_or_right(lambda: _fit(frame, log=["y"]), -np.inf, about=["'y'", "outcome"])


def test_yes_or_no_outcome_in_the_default_family():
    """A 0/1 outcome at 3%, with `family` left out, gives risks below 0."""
    frame, rng = _patients(4000)
    frame["y"] = (rng.random(4000) < 1 / (1 + np.exp(4 - 1.2 * frame.x0 * frame.t))).astype(int)
    model = _fit(frame)
    negative = (model.transform(frame, details=True).ite_treated < 0).mean()
    assert not negative or "binomial" in " ".join(model.summary.warnings), (
        f"{negative:.0%} of risks are negative; warnings {model.summary.warnings}"
    )


def _all_cases_and_one_control_in(every):
    frame, rng = _patients(200_000)
    risk = 1 / (1 + np.exp(6.2 - 0.5 * frame.x0 + 0.7 * frame.t))
    frame["y"] = (rng.random(len(frame)) < risk).astype(int)
    sample = frame[(frame.y == 1) | (frame.index % every == 0)]
    return frame, sample.assign(w=np.where(sample.y == 1, 1, every))


def test_case_control_weights_are_fitted():
    """Over 100 events an arm are not 2 or 3, the weighted rate times the rows."""
    _, sample = _all_cases_and_one_control_in(100)
    assert sample.groupby("t").y.sum().min() > 100
    assert sum(_fit(sample, family="binomial", weight="w").summary.patients.values()) == len(sample)


def test_no_events_in_one_arm():
    """0 of 1,000 against 40 of 1,000. Fit it, or refuse for the true reason."""
    frame, _ = _patients(2000)
    frame["y"] = frame.index.isin(frame.index[frame.t == 0][:40]).astype(int)
    try:
        assert _fit(frame, family="binomial").average_effect().upper[0] < 0
    except HITSError as error:
        assert "no uncertainty" not in str(error), str(error)


def test_decimal_category_in_pandas():
    """Decimal('2.00') is level 2 in pandas as on Spark."""
    frame, rng = _patients(600)
    frame["site"] = rng.integers(3, size=600)
    frame["y"] = frame.site * frame.t + rng.normal(size=600)
    model = _fit(frame, categorical=["site"])
    scores = model.transform(frame.assign(site=[Decimal(f"{v}.00") for v in frame.site]))
    assert (scores.ite_status == "ok").all(), scores.ite_status.value_counts().to_dict()


def test_integer_column_names():
    frame, rng = _patients(200)
    frame = frame.assign(y=rng.normal(size=200)).set_axis(range(4), axis=1)
    assert HITS(treatment=2, outcome=3).fit(frame).encoding.names == ["0", "1"]


def test_near_copy_of_the_treatment():
    """Agrees with the treatment for 99% of patients, and makes the interval 4 times as long."""
    frame, rng = _patients(600)
    frame["y"] = frame.t + rng.normal(size=600)
    frame["dispensed"] = np.where(frame.index < 6, 1 - frame.t, frame.t)
    model = _fit(frame)
    se = model.average_effect().se[0], _fit(frame, exclude=["dispensed"]).average_effect().se[0]
    assert "dispensed" in " ".join(model.summary.warnings), (
        f"se {se[0]:.3f} for {se[1]:.3f}, unsaid"
    )
