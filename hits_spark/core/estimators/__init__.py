"""The fits of the outcome, and their variances."""
