import json

import numpy as np
import pyarrow as pa

from tests.support.api import ARROW, arrow, ok, refused


def fill(c, seed, keys=50):
    rng = np.random.default_rng(seed)
    columns = {
        "key": rng.integers(0, keys, 20 * keys).astype(str),
        "index": rng.integers(0, 99, 20 * keys),
    }
    ok(c.post("updates", content=arrow(**columns), headers=ARROW))
    return c


def load(c, data, headers=ARROW, **params):
    return c.post("import", content=data, headers=headers, params=params)


def test_an_export_carries_its_spec_and_comes_back_exactly(create):
    source, copy = fill(create(), 0, keys=5000), fill(create(), 1)
    data = source.export()
    assert json.loads(pa.ipc.open_stream(data).schema.metadata[b"spec"]) == source.info["spec"]
    assert ok(load(copy, data)) == {"applied": 5000}
    assert copy.export() == data


def test_two_sites_sum_to_the_whole_stream_once(create):
    north, south, whole = fill(create(), 0), fill(create(), 1), fill(fill(create(), 0), 1)
    for _ in range(2):
        once = ARROW | {"Idempotency-Key": "south"}
        assert ok(load(north, south.export(), once, mode="add")) == {"applied": 50}
    assert north.sketches() == whole.sketches()


def test_a_bad_import_changes_nothing(create):
    target, data = create(), fill(create(), 0, keys=3000).export()
    refused(load(target, data[: len(data) * 9 // 10]), 400, "malformed_input")
    refused(load(target, create(seed=2).export()), 409, "incompatible_sketch")
    keyless = target.post(
        "embed", {"vectors": [{"dense": [1]}]}, headers={"Accept": ARROW["Content-Type"]}
    )
    refused(load(target, keyless.content), 422, None, "key")
    assert target.describe()["count"] == 0


def test_an_export_can_be_limited_to_a_prefix(api, c):
    c.add(("a/1", "x", 1), ("b/1", "x", 1))
    data = api.get(f"{c.path}/export", params={"prefix": "b/"}).content
    assert pa.ipc.open_stream(data).read_all()["key"].to_pylist() == ["b/1"]
