"""One vector, operand or record in Python's terms, as the JSON object that the server reads."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from jlsketch.errors import InvalidInput
from jlsketch_service.client.results import Sketch

Vector: TypeAlias = ArrayLike | Mapping[Any, Any] | Sequence[str] | Sketch
"""Numbers, a SciPy sparse row, a dict of features, a list of names to count, or a `Sketch`."""
Operand: TypeAlias = str | Vector
"""A key, `{"combine": {key: weight}}`, or a vector."""

_PLAIN = frozenset({str, int, float})
_FORMS = ("dense", "sparse", "features", "sketch", "combine")


def plain(value: Any) -> Any:
    """NumPy's and pandas' values as Python's own, at any depth."""
    if type(value) in _PLAIN:
        return value
    if isinstance(value, (list, tuple)):
        return [item if type(item) in _PLAIN else plain(item) for item in value]
    if isinstance(value, Mapping):
        return {plain(name): plain(item) for name, item in value.items()}
    return value.tolist() if hasattr(value, "tolist") else value


def is_sparse(data: Any) -> bool:
    return hasattr(data, "tocsr")  # Asking SciPy would import it for everyone.


def is_matrix(data: Any) -> bool:
    """Whether this is several vectors. An array of one row passes for a vector."""
    data = data.values if isinstance(data, Sketch) else data
    if isinstance(data, list | tuple):
        return bool(data) and (isinstance(data[0], list | tuple | Mapping) or _shape(data[0]) != ())
    return len(shape := _shape(data)) > 1 and shape[0] != 1


def _shape(data: Any) -> tuple[int, ...]:
    return getattr(data, "shape", ())


def is_names(data: Any) -> bool:
    items = plain(data)
    return isinstance(items, list) and all(isinstance(item, str) for item in items)


def as_operand(operand: Any) -> Any:
    if isinstance(operand, str) or type(operand) is int or isinstance(operand, np.integer):
        return str(operand)
    return as_vector(operand)


def as_vector(vector: Any) -> dict[str, Any]:
    if isinstance(vector, Sketch):
        return {"sketch": plain(vector.values), "fingerprint": vector.fingerprint}
    if is_sparse(vector):
        if vector.ndim != 1 and vector.shape[0] != 1:
            raise InvalidInput(f"a vector is one row, got a sparse matrix of shape {vector.shape}")
        entries = vector.tocoo()
        values = entries.data.astype(np.float64, casting="same_kind")
        return {"sparse": {"indices": entries.coords[-1].tolist(), "values": values.tolist()}}
    if isinstance(vector, np.ndarray) and vector.dtype.kind in "biuf":
        row = vector[0] if vector.ndim == 2 and len(vector) == 1 else vector
        return {"dense": row.astype(np.float64).tolist()}
    vector = plain(vector)
    if isinstance(vector, dict):
        # A feature may be called "dense" too, but then its value is a number.
        is_spelled_out = any(isinstance(vector.get(form), list | dict) for form in _FORMS)
        return vector if is_spelled_out else {"features": vector}
    if not isinstance(vector, list):
        raise InvalidInput(
            "a vector is an array, a sparse row, a dict of features or a list of names, "
            f"got {vector!r:.60}"
        )
    if all(isinstance(item, str) for item in vector):
        return {"features": dict(Counter(vector))}
    return {"dense": vector}


def as_record(record: Any) -> Any:
    """A dict stays what it is. A tuple is (key, feature or index), and optionally a value."""
    record = plain(record)
    if isinstance(record, list) and len(record) in (2, 3):
        coordinate = "feature" if isinstance(record[1], str) else "index"
        return dict(zip(("key", coordinate, "value"), record, strict=False))
    if not isinstance(record, dict):
        raise InvalidInput(
            f"a record is a dict or a tuple (key, feature or index, value), got {record!r:.60}"
        )
    return record
