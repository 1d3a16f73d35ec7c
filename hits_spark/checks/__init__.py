"""Findings: what a reader of the results is told, each with a code and a cure."""
