"""Scores, averages, contrasts and tests, from a fit and its encoding."""
