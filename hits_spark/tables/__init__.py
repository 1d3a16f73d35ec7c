"""Batches and schemas, and the pandas engine."""
