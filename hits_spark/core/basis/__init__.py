"""Splines and interactions, and the search for them."""
