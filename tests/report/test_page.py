import base64
import re
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hits_spark import HITS, HITSError, HITSModel
from hits_spark.display.disclosure import merged_bars
from hits_spark.display.text import limits
from hits_spark.report import examine, plot_overlap, summary_html, write_report
from tests.support import fit, make_cohort

pytestmark = pytest.mark.filterwarnings("ignore::hits_spark.HITSWarning")


@pytest.fixture
def written(tmp_path):
    def write(model, **options):
        write_report(model, tmp_path / "report.html", **options)
        return (tmp_path / "report.html").read_text(encoding="utf-8")

    return write


def plotted(page):
    images = map(base64.b64decode, re.findall('base64,([^"]+)', page))
    return " ".join(text for image in images for text in ElementTree.fromstring(image).itertext())


def test_names_are_text_and_nothing_is_fetched(written):
    names = {"x1": "<script>", "x0": r"$\nonsense$", "x2": "年齢\x07", "y": "<img src=x>"}
    cohort = (
        make_cohort().rename(columns=names).assign(g=lambda t: np.where(t["x3"] > 0, "$^$", "b"))
    )
    model = fit(cohort, outcome="<img src=x>")
    page = written(model, cohort=cohort, scores=model.transform(cohort), by=["g"])
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    assert len(re.findall('<img alt="[^"]*" src="data:', page)) == page.count("<img") == 8
    assert "http" not in re.sub('base64,[^"]+|http-equiv', "", page)
    for name in ("<script>", r"$\nonsense$", "$^$"):
        assert name in plotted(page)
    assert "&lt;img src=x&gt;" in summary_html(model)


@pytest.mark.parametrize("target", ["sample", "population"])
def test_every_average_is_for_the_target(written, target):
    cohort = make_cohort().assign(g=lambda t: t["x3"] > 0, site=lambda t: t["id"] // 3)
    model = fit(cohort, cluster="site", exclude=["g"])
    page = written(model, cohort=cohort, by=["g"], target=target)
    assert page.count(limits(model.average_effect(target=target).iloc[0])) == 3
    for _, group in model.average_effect(cohort, by="g", target=target).iterrows():
        assert limits(group) in plotted(page)
    assert ("these very patients" in page) == (target == "sample")


def test_too_many_subgroups_are_a_warning(written):
    cohort = make_cohort(1200).assign(id=lambda t: "p" + t["id"].astype(str))
    cohort["sixty"] = [f"ward {row % 60}" for row in range(1200)]
    page = written(fit(cohort, exclude=["sixty"]), cohort=cohort, by=["sixty", "id"])
    assert "no subgroups by &#39;sixty&#39;, &#39;id&#39;" in page


def test_a_saved_model_alone_says_what_it_lacks(written, tmp_path):
    fit(make_cohort()).save(tmp_path / "model")
    model = HITSModel.load(tmp_path / "model")
    page = written(model)
    for words in ("without the cohort", "without scores", "Standardised differences", "E-value"):
        assert words in page
    with pytest.raises(HITSError, match="nothing to plot"):
        plot_overlap(examine(model))
    with pytest.raises(HITSError, match="need the cohort"):
        written(model, by=["x1"])


@pytest.mark.parametrize(
    "options",
    [
        {"outcome": "event", "family": "binomial", "cluster": "site", "weight": "w"},
        {"outcome": "time", "observed": "seen", "horizon": 2.0, "family": "binomial"},
        {"arms": ["usual", "new", "other"], "expand": ["splines", "interactions"]},
        {"method": "paper", "variance": "model", "penalty": "cv"},
    ],
)
def test_every_kind_of_model(written, options):
    cohort = make_cohort(900).assign(
        event=lambda t: (t["y"] > 0) * 1,
        time=lambda t: np.exp(t["y"] / 2),
        seen=lambda t: (t["id"] % 7 > 0) * 1,
        site=lambda t: t["id"] // 4,
        w=lambda t: 1 + t["id"] % 2,
        y=lambda t: t["y"] + t["x1"] * t["x2"],
    )
    cohort.loc[::5, "arm"] = "other"
    model = fit(cohort, features=["x0", "x1", "x2"], **options)
    page = written(model, cohort=cohort, scores=model.transform(cohort), by=["w"])
    assert page.count("<img") == 8 + ("horizon" in options)  # the curves over time
    assert "Not checked" not in page
    assert not re.search(r"\bnan\b", re.sub('base64,[^"]+', "", page))
    assert "without the cohort" in written(model)


def test_a_model_with_no_treatment(written):
    cohort = make_cohort()
    model = HITS(treatment=None, outcome="y", id="id").fit(cohort)
    page = written(model, cohort=cohort, scores=model.expected_outcome(cohort), prefix="expected")
    assert page.count("<img") == 3
    assert "no treatment" in summary_html(model)


def test_a_small_count_cannot_be_had_by_subtraction(written):
    def page(missing):
        cohort = make_cohort(603 + missing, seed=3)
        cohort["arm"] = np.where(cohort["id"] % 2, "new", "usual")
        cohort.loc[603:, "y"] = np.nan
        return written(fit(cohort))

    for missing in (2, 4):
        shown = re.findall('class="n">([^<]*)<', page(missing).split("<h2>Who was included")[1])
        assert shown[3:8] == ["610", "&lt;5", "", "300", "49.2%"]


def test_rare_codes_and_groups_are_never_named(written):
    cohort = make_cohort()
    cohort["codes"] = [{"common": i % 2, **({"SECRET": 1} if i < 3 else {})} for i in range(600)]
    cohort["ward"] = np.where(cohort["id"] < 3, "SECRET", "main")
    cohort.loc[:2, "y"] += 30
    model = fit(cohort)
    page = written(model, cohort=cohort, scores=model.transform(cohort), by=["ward"])
    assert "codes[SECRET]" in model.encoding.names
    assert "SECRET" not in page + plotted(page)
    assert re.findall(r"n = (\d+)", plotted(page)) == ["600", "600"]


def test_counts_in_the_fits_warnings_are_hidden(written):
    cohort = make_cohort()
    cohort.loc[:1, "x1"] = np.inf
    model = fit(cohort)
    assert model.summary.warnings[0].startswith("2 values in 'x1'")
    assert "&lt;5 values in &#39;x1&#39;" in written(model)


@given(st.lists(st.integers(0, 12), min_size=1, max_size=30), st.integers(1, 10))
def test_no_bar_is_of_few_patients(bars, least):
    bars = np.array([*bars, least])
    merged = merged_bars(np.arange(len(bars) + 1), bars, least)
    assert merged["patients"].min() >= least
    assert merged["patients"].tolist() == [
        bars[r.left : r.right].sum() for r in merged.itertuples()
    ]
    assert merged["patients"].sum() == bars.sum()
