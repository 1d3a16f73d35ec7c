"""The pooled fit: every arm's slopes, drawn toward each other. See docs/explanation/pooled.md."""
