"""Text is the same number on pandas, on Spark and in a rule's SQL."""

import random
from math import inf, nan

import numpy as np
import pandas as pd
import pytest

from hits_spark import with_codes
from hits_spark.policy import learn_rule
from hits_spark.tables.labels import MISSING, parse_number
from tests.support import fit, make_cohort

VALUES = {
    **{"1,200": 1200, "$35.50": 35.5, "(20)": -20, "($1,200.50)": -1200.5, "$(7)": -7},
    **{"\u22124": -4, "1'200": 1200, "1\u00a0200": 1200, "1.200,50 \u20ac": 1200.5, "-USD 3": -3},
    **{" 7\t": 7, ".5e1": 5, "TRUE": 1, "false": 0, "Na": nan, "NaT": nan, "\\N": nan, None: nan},
    **dict.fromkeys(["1,5", "1d", "0x1p3", "-Infinity", "(20", "-(20)", "45%", "$5 USD"], inf),
}
UNITS = ["", "$", "EUR", "%", "kg", "K", "mm Hg", "\u03bcg/m2"]


def spellings(count, units=UNITS):
    """Mostly amounts, of which many have one flaw."""
    rng = random.Random(0)
    figures = "0 7 20 007 3.5 .5 5. 1e2 2.5E-1 1e999 1,200 12,345.6 1'200 1,5 1.200,50 1,20,000 1d"
    units = [*units, *map(str.upper, units), "", "\u00b5g/m\u00b2", "lb", "US$", "\u20ac"]

    def spelling():
        unit, gap = rng.choice(units), rng.choice(["", " ", "\u00a0", " \t"])
        figure = rng.choice([*figures.split(), "1 200", "1\u202f200,5", "9" * 90, "\u0663"])
        before, after = rng.choice([("", gap + unit), ("", gap + unit), (unit + gap, "")])
        form = rng.choice(["{}{}{}", "-{}{}{}", "{}\u2212{}{}", "+{}{}{}", "({}{}{})", "{}({}){}"])
        text = form.format(before, figure, after)
        at = rng.randrange(len(text) + 1)
        return text[:at] + rng.choice([*"()-,. e#\n\x1f\u2028", *[""] * 25]) + text[at:]

    return [*sorted(MISSING), "nAn", "NAT", "True", *(spelling() for _ in range(count))]


def gathered(engine, texts):
    long = pd.DataFrame({"id": 1, "code": [f"c{at}" for at in range(len(texts))], "n": texts})
    patients = engine.frame(pd.DataFrame({"id": [1]}))
    joined = with_codes(patients, engine.frame(long), id="id", value="n")
    (codes,) = engine.pandas(joined)["codes"]
    return [codes[code] for code in long["code"]]


def test_the_values_of_codes_are_read_as_any_other_number(engine):
    np.testing.assert_equal(dict(zip(VALUES, gathered(engine, [*VALUES]), strict=True)), VALUES)


def test_the_engines_agree_on_many_spellings(engine):
    texts = spellings(4000)
    expected = [parse_number(text.strip()) for text in texts]
    assert min(np.isfinite(expected).sum(), np.isinf(expected).sum()) > 800
    np.testing.assert_array_equal(gathered(engine, texts), expected)


@pytest.mark.parametrize("unit", UNITS)
def test_a_rules_sql_reads_a_cell_as_the_rule_does(spark, unit):
    cohort = make_cohort(1500)  # in which the effect is 1 + x1
    table = cohort.assign(x1=cohort["x1"].map(f"{{:.2f}} {unit}".format))
    rule = learn_rule(fit(table, missing_values={"x1": [7, "unknown"]}), table, 1, "x1")
    known = {f"(20 {unit})".replace(" )", ")"): "usual", f"1'200 {unit}": "new", "3 lb": None}
    texts = [*known, None, " Unknown", *spellings(1500, [unit] * 5)]
    frame = spark.createDataFrame([(text,) for text in texts], "x1 string")
    rows = rule.transform(frame).selectExpr("x1", "rule", f"{rule.sql()} AS sql").collect()
    assert [row.sql for row in rows[:3]] == [*known.values()]
    assert [row for row in rows if row.rule != row.sql] == []


@pytest.mark.parametrize(
    ("text", "unit", "value"),
    [
        ("(1,5 KG)", "kg", -1.5),
        ("3 \u00b5g/m\u00b2", "\u03bcg/m2", 3),
        ("USD 5", "usd", 5),
        ("12 st", "st", 12),
        ("kg 5", "kg", inf),
        ("5K", "K", inf),
        ("5K$", "", inf),
        ("$5", "EUR", inf),
    ],
)
def test_a_unit_is_read_however_it_is_written(text, unit, value):
    assert parse_number(text, unit) == value
