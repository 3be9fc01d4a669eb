"""Every configurable limit. Each field is a `serve` flag and a `JLSKETCH_*` variable."""

from dataclasses import dataclass, field

MIB = 2**20


def _limit(default: int, meaning: str) -> int:
    return field(default=default, metadata={"help": meaning})


@dataclass(frozen=True)
class Limits:
    max_body_bytes: int = _limit(64 * MIB, "Size of a request body, after decompression too.")
    max_import_bytes: int = _limit(2**36, "Size of an import, which is spooled to disk.")
    max_line_bytes: int = _limit(16 * MIB, "Length of one NDJSON or CSV line.")
    max_nesting: int = _limit(16, "Depth of a JSON document.")
    max_key_bytes: int = _limit(1024, "Length of a key in UTF-8.")
    max_dense_dim: int = _limit(2**24, "Length of a dense vector.")
    max_output_dim: int = _limit(2**20, "Length of a collection's sketches.")
    max_results: int = _limit(10_000, "The `limit` of a search, an explanation or a key listing.")
    max_result_values: int = _limit(2**23, "Numbers in one answer, or in a query's operands.")
    max_collections: int = _limit(1000, "Number of collections.")
    memory_budget: int = _limit(0, "Bytes for sketches and keys. 0: three quarters of the memory.")
    max_queued_writes: int = _limit(4096, "Writes that may wait for the log at once.")
    max_queued_bytes: int = _limit(256 * MIB, "Bytes of request bodies in progress at once.")
    checkpoint_bytes: int = _limit(
        256 * MIB, "Log bytes that a collection gathers before a checkpoint."
    )
    body_timeout: int = _limit(60, "Seconds to send a body; for an import, the longest pause.")
