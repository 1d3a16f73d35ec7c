"""The Lasso, least squares and Newton's method, from moments."""
