"""Models that serve the estimate without being of interest: censoring and propensity."""
