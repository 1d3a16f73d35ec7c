"""The pooled fit: every arm's slopes, drawn toward each other. docs/pooled.md has the model."""
