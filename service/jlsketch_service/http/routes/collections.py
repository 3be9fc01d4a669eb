"""Planning, and the collections themselves."""

import contextlib
from typing import Any

from starlette.responses import Response

import jlsketch
from jlsketch_service.errors import DamagedData, UnknownCollection
from jlsketch_service.http import answers
from jlsketch_service.http.access import Needs
from jlsketch_service.http.api import Api, C
from jlsketch_service.http.call import JSON, Call, json_response
from jlsketch_service.http.requests import Words
from jlsketch_service.store.collection import Collection
from jlsketch_service.store.workers import REQUESTS

_COLLECTION = {JSON: answers.Collection}

api = Api()


@api.route("POST /v1/plan", Needs.READ, answers.Plan, Words)
async def plan(call: Call) -> Any:
    """Size a transform without creating anything"""
    words, _ = await call.json(Words)
    return await REQUESTS.run(lambda: jlsketch.plan(**words.given()).to_dict())


@api.route("GET /v1/collections", Needs.READ, answers.Collections)
async def list_collections(call: Call) -> Any:
    """List the collections"""
    found = []
    for name in await call.store.names():
        with contextlib.suppress(UnknownCollection, DamagedData):
            found.append(await _describe(await call.store.get(name)))
    return {"collections": found, "damaged": call.store.damaged()}


@api.route(f"PUT {C}", Needs.WRITE, {200: _COLLECTION, 201: _COLLECTION}, Words)
async def create_collection(call: Call) -> Any:
    """Create a collection

    If it exists, the answer is 200 when every word given agrees with it, and 409 otherwise.
    """
    words, _ = await call.json(Words)
    collection, is_new = await call.store.create(call.path("name"), words.given())
    return json_response(await _describe(collection), 201 if is_new else 200)


@api.route(f"GET {C}", Needs.READ, answers.Collection)
async def get_collection(call: Call) -> Any:
    """A collection's plan, spec and size"""
    return await _describe(await call.collection())


@api.route(f"DELETE {C}", Needs.WRITE, {204: {}})
async def delete_collection(call: Call) -> Any:
    """Delete a collection and all its sketches"""
    await call.store.delete(call.path("name"))
    return Response(status_code=204)


async def _describe(collection: Collection) -> dict[str, Any]:
    plan, replica = collection.transform.plan, collection.replica
    count, applied = await collection.read(lambda view: (len(view), replica.progress.applied))
    return {
        "name": collection.definition.name,
        "fingerprint": collection.transform.fingerprint,
        "count": count,
        "bytes": count * plan.bytes_per_key,
        "applied": applied,
        **await REQUESTS.run(plan.to_dict),
    }
