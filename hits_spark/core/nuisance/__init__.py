"""Models that serve the estimate without being of interest, and the doubly robust scores."""
