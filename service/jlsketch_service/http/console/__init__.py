"""The web console: static files that use the public API only."""

from fastapi import FastAPI


def install(app: FastAPI) -> None:
    """Serve the console at `/`."""
