"""Users' names and text stay as they are in SQL."""

import duckdb
import pandas as pd
import pytest

from hits_spark.policy import learn_rule
from hits_spark.tables.quoting import column_sql, duckdb_literal, literal
from tests.support import fit, make_cohort

SETTING = "${spark.app.name}"
TEXTS = [
    *("", "east wing", "O'Brien", "''", "a\\", "\\n\\u0041", '"', "`", "%_", "a; -- b /* c"),
    *(SETTING, f"${SETTING}'", "{0}", ":name ?", "a\0b", "\r\n\t", "\x85\u2028", "\xe9\U0001f48a"),
]


@pytest.mark.parametrize("escapes", ["false", "true"])
def test_text_stays_text_on_spark(spark, escapes):
    spark.conf.set("spark.sql.parser.escapedStringLiterals", escapes)
    try:
        assert list(spark.sql(f"SELECT {', '.join(map(literal, TEXTS))}").first()) == TEXTS
    finally:
        spark.conf.unset("spark.sql.parser.escapedStringLiterals")


def test_text_stays_text_on_duckdb():
    query = f"SELECT {', '.join(map(duckdb_literal, TEXTS))}"
    assert duckdb.connect().execute(query).fetchall() == [tuple(TEXTS)]


def test_a_literal_is_one_line_and_plain_text_is_plain():
    assert all(literal(text).isprintable() for text in TEXTS)
    assert literal("east wing") == "'east wing'"


def test_a_name_finds_its_column(spark):
    names = ["E11.9", "a`b", "a b", "it's", "a\\", SETTING, f"`.{SETTING}"]
    frame = spark.createDataFrame([tuple(range(len(names)))]).toDF(*names)
    assert list(frame.selectExpr(*map(column_sql, names)).first()) == list(range(len(names)))


def test_a_rules_sql_keeps_its_names_and_arms(spark):
    arms = {"new": f"{SETTING}'s", "usual": "a\\b"}
    table = make_cohort(1500).rename(columns={"x1": SETTING}).replace({"arm": arms})
    rule = learn_rule(fit(table, treated=arms["new"], control=arms["usual"]), table, 1)
    frame = spark.createDataFrame(pd.DataFrame({SETTING: [5.0, -5.0]}))
    assert [row[0] for row in frame.selectExpr(rule.sql()).collect()] == [*arms.values()]
