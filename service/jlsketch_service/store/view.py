"""What a query may ask of a collection: a table, or a cluster's tables at one log position."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from jlsketch_service.errors import UnknownKey
from jlsketch_service.store.change import Floats
from jlsketch_service.table import Hit


class View(Protocol):
    """`Table` documents each method. All values are unscaled."""

    def __len__(self) -> int: ...

    def fetch(self, keys: Sequence[str]) -> tuple[Floats, NDArray[np.bool_]]: ...

    def keys(self, prefix: str, after: str | None, limit: int) -> list[str]: ...

    def search(
        self,
        queries: NDArray[np.float64],
        metric: str,
        limit: int,
        radius: float | None,
        prefix: str,
        exclude: Sequence[str | None],
    ) -> list[list[Hit]]: ...


def fetch_all(view: View, keys: Sequence[str]) -> Floats:
    sums, found = view.fetch(keys)
    if not found.all():
        key = keys[int(found.argmin())]
        raise UnknownKey(f"the collection has no sketch under the key {key!r}", key=key)
    return sums
