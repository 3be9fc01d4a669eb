"""The routes that change sketches."""

from typing import Any

from starlette.responses import Response

from jlsketch.errors import InvalidInput
from jlsketch_service import formats
from jlsketch_service.http import answers, requests, shapes
from jlsketch_service.http.access import Needs
from jlsketch_service.http.api import Api, C
from jlsketch_service.http.call import NDJSON, Call
from jlsketch_service.http.streaming import Stream
from jlsketch_service.store.change import Change
from jlsketch_service.store.committer import Write
from jlsketch_service.store.ledger import Answer
from jlsketch_service.store.queries import Queries
from jlsketch_service.store.sketching import to_change
from jlsketch_service.store.workers import REQUESTS

api = Api()


@api.route(
    f"POST {C}/updates",
    Needs.WRITE,
    answers.Applied,
    shapes.UPDATES,
    requests.UpdateOptions,
    idempotent=True,
)
async def updates(call: Call) -> Any:
    """Add increments to coordinates"""
    return await _write_batch(call, "updates", call.options(requests.UpdateOptions), None)


@api.route(
    f"POST {C}/vectors",
    Needs.WRITE,
    answers.Applied,
    shapes.VECTORS,
    requests.VectorOptions,
    idempotent=True,
)
async def vectors(call: Call) -> Any:
    """Set whole vectors, or add them"""
    options = call.options(requests.VectorOptions)
    return await _write_batch(call, "vectors", options, options.mode)


@api.route(f"POST {C}/stream", Needs.WRITE, answers.Applied, shapes.STREAM, requests.StreamOptions)
async def stream(call: Call) -> Any:
    """Send an endless stream of updates and vectors

    It commits as it reads. Sent again under the same `stream_id`, it skips what it already has.
    """
    options = call.options(requests.StreamOptions)
    call.content_type(NDJSON, "application/ndjson", "application/jsonl")
    if "idempotency-key" in call.request.headers:
        raise InvalidInput("a stream takes no Idempotency-Key; give it a stream_id to resume it")
    return await Stream(call, await call.collection(), options).run()


@api.route(f"GET {C}/streams/{{stream_id:text}}", Needs.READ, answers.Committed)
async def stream_offset(call: Call) -> Any:
    """How many records of a stream are committed"""
    collection = await call.collection()
    committed, bookmark = await collection.stream(call.path("stream_id"))
    return {"committed": committed} | ({} if bookmark is None else {"bookmark": bookmark})


@api.route(f"POST {C}/merge", Needs.WRITE, answers.Applied, requests.Merge, idempotent=True)
async def merge(call: Call) -> Any:
    """Store an operand under a key: sums, means, windows and decay"""
    collection = await call.collection()
    asked, body = await call.json(requests.Merge)
    queries = Queries(collection.transform, call.limits)
    change = await REQUESTS.run(queries.merge, asked.into, asked.source, asked.mode)
    return await collection.read_then_write(change, call.once(call.digest(body)))


@api.route(f"DELETE {C}/sketches/{{key:text}}", Needs.WRITE, {204: {}}, idempotent=True)
async def delete_sketch(call: Call) -> Any:
    """Delete a key"""
    collection = await call.collection()
    change = Queries(collection.transform, call.limits).deletion(call.path("key"))
    await collection.read_then_write(change, call.once(call.digest(b"")))
    return Response(status_code=204)


async def _write_batch(
    call: Call,
    kind: formats.Kind,
    options: requests.UpdateOptions | requests.VectorOptions,
    mode: str | None,
) -> Answer:
    collection, content_type = await call.collection(), call.content_type()
    body, reading = await call.body(), options.for_reader()

    def build() -> tuple[int, list[Change]]:
        nonlocal body
        batch, in_body = formats.parse_body(body, content_type, kind, call.limits, reading)
        body = b""  # The write may yet wait long for the log.
        if mode and in_body and mode != in_body:
            raise InvalidInput(f"the query says mode {mode!r}, but the body says {in_body!r}")
        change = to_change(collection.transform, batch, mode or in_body or "set", call.limits)
        return batch.size, [change]

    digest = call.digest(body, mode, reading, options.stream_id, options.offset, options.bookmark)
    once = call.once(digest, options.stream_id, options.offset, options.bookmark)
    return await collection.write(Write(build, len(body), once))
