"""The Lasso, least squares and the logistic fit, from moments."""
