"""Compiled loops over bytes. Only `compiled` imports them, and only on demand."""
