"""Reductions, scoring and tables on Spark."""

# Set in the environment, it lets Spark's own messages through, though they quote cells.
SHOW_ERRORS = "HITS_SHOW_SPARK_ERRORS"
