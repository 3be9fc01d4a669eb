"""Durable collections: a Batch becomes a log entry, and the log is folded into a table."""
