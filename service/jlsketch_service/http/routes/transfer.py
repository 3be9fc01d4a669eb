"""The routes that carry sketches in bulk: embed, export and import."""

import asyncio
import io
from typing import IO, Any

import numpy as np
import xxhash
from starlette.responses import Response

from jlsketch_service import formats
from jlsketch_service.http import answers, body, requests, shapes
from jlsketch_service.http.access import Needs
from jlsketch_service.http.api import Api, C
from jlsketch_service.http.call import ARROW, JSON, Call, file_response, json_response
from jlsketch_service.store import transfer
from jlsketch_service.store.committer import Write
from jlsketch_service.store.database import SPOOL_IN_MEMORY, storage_errors
from jlsketch_service.store.operands import check_result_size
from jlsketch_service.store.sketching import to_sketches, to_sums
from jlsketch_service.store.work import check_sketching
from jlsketch_service.store.workers import REQUESTS

api = Api()


@api.route(
    f"POST {C}/embed",
    Needs.READ,
    {200: {JSON: answers.Sketches, ARROW: shapes.BINARY}},
    shapes.UNKEYED_VECTORS,
    requests.Reading,
)
async def embed(call: Call) -> Any:
    """Sketch vectors without storing them

    The answer is an Arrow stream if `Accept` asks for one.
    """
    reading = call.options(requests.Reading).for_reader()
    transform, content_type = (await call.collection()).transform, call.content_type()
    data = await call.body()

    def run() -> Response:
        batch, _ = formats.parse_body(data, content_type, "embed", call.limits, reading)
        check_result_size(batch.size * transform.output_dim, "the sketches", call.limits)
        check_sketching(transform, batch, batch.size, call.limits)
        sketches = to_sketches(transform, to_sums(transform, batch))
        if ARROW not in call.request.headers.get("accept", ""):
            wide = sketches.astype(np.float64)
            return json_response({"sketches": wide, "fingerprint": transform.fingerprint})
        keys = [batch.keys[code] for code in batch.key_codes] if batch.keys else None
        file = io.BytesIO()
        formats.write_sketches(file, transform.spec, transform.fingerprint, [(keys, sketches)])
        return Response(file.getvalue(), media_type=ARROW)

    return await REQUESTS.run(run)


@api.route(
    f"GET {C}/export", Needs.READ, {200: {ARROW: shapes.BINARY}}, options=requests.ExportOptions
)
async def export_sketches(call: Call) -> Any:
    """All sketches as of one moment

    An Arrow stream with the columns `key` and `sketch`, and the spec in its metadata.
    """
    prefix = call.options(requests.ExportOptions).prefix
    collection, database = await call.collection(), call.store.database
    file = await collection.read(
        lambda view: transfer.export(view, collection.transform, prefix, database)
    )
    return file_response(file, ARROW)


@api.route(
    f"POST {C}/import",
    Needs.WRITE,
    answers.Applied,
    {ARROW: shapes.BINARY},
    requests.StreamOptions,
    idempotent=True,
)
async def import_sketches(call: Call) -> Any:
    """Set or add the sketches of an export, whole or not at all"""
    options, collection = call.options(requests.StreamOptions), await call.collection()
    call.content_type(ARROW, "application/octet-stream")
    hasher = call.hasher(options.mode, options.stream_id, options.offset)
    with storage_errors(), call.store.database.spool() as file:
        size = await _receive(call, file, hasher)
        write = Write(
            lambda: transfer.changes_of_import(
                file, collection.transform, options.mode, call.limits
            ),
            size,
            call.once(hasher.hexdigest(), options.stream_id, options.offset),
        )
        return await collection.write(write, spool=True)


async def _receive(call: Call, file: IO[bytes], hasher: xxhash.xxh3_128) -> int:
    most, patience = call.limits.max_import_bytes, call.limits.body_timeout
    body.check_declared_length(call.request, most, "--max-import-bytes")
    size = 0
    try:
        async with asyncio.timeout(patience) as deadline:
            async for piece in body.chunks(call.request):
                deadline.reschedule(None)
                size += len(piece)
                body.check_length(size, most, "--max-import-bytes")
                call.share.resize(min(size, SPOOL_IN_MEMORY))
                hasher.update(piece)
                await REQUESTS.run(file.write, piece)
                deadline.reschedule(asyncio.get_running_loop().time() + patience)
    except TimeoutError:
        raise body.too_slow(patience) from None
    return size
