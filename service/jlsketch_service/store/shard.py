"""Which node keeps a key."""

from dataclasses import dataclass

import xxhash


def shard_of(key: str, shards: int) -> int:
    return xxhash.xxh3_64_intdigest(key.encode()) % shards


@dataclass(frozen=True)
class Shard:
    index: int = 0
    count: int = 1

    def owns(self, key: str) -> bool:
        return self.count == 1 or shard_of(key, self.count) == self.index

    def __str__(self) -> str:
        return f"shard {self.index} of {self.count}"
