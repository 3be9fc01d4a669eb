"""Probes, metrics and backups."""

from typing import Any

from prometheus_client import CONTENT_TYPE_LATEST
from starlette.responses import Response

from jlsketch_service.errors import Unavailable
from jlsketch_service.http import answers, shapes
from jlsketch_service.http.access import Needs
from jlsketch_service.http.api import Api
from jlsketch_service.http.call import Call, file_response

SQLITE = "application/vnd.sqlite3"

api = Api()


@api.route("GET /healthz", Needs.NOTHING, answers.Status)
async def healthz(call: Call) -> Any:
    """Whether the process is alive"""
    return {"status": "ok"}


@api.route("GET /readyz", Needs.NOTHING, answers.Status)
async def readyz(call: Call) -> Any:
    """Whether requests can be served"""
    if call.service.draining.is_set():
        raise Unavailable("the server is shutting down")
    await call.store.check_ready()
    return {"status": "ready"}


@api.route("GET /metrics", Needs.READ, {200: {"text/plain": {"schema": {"type": "string"}}}})
async def metrics(call: Call) -> Any:
    """Prometheus metrics"""
    return Response(call.service.metrics.render(), media_type=CONTENT_TYPE_LATEST)


@api.route("GET /v1/backup", Needs.READ, {200: {SQLITE: shapes.BINARY}})
async def backup(call: Call) -> Any:
    """A consistent copy of all data

    Saved as `jlsketch.db` in an empty folder, it is a data folder.
    """
    return file_response(await call.store.backup(), SQLITE)
