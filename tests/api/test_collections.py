import json

import numpy as np
import pytest

import jlsketch
from tests.support.api import Handle, ok, refused


def test_plan_is_the_librarys(api):
    words = {"eps": 0.05, "input_dim": 4096, "seed": 3}
    assert ok(api.post("/v1/plan", json=words)) == jlsketch.plan(**words).to_dict()


def test_a_plan_that_saves_nothing_is_the_identity_with_a_warning(api):
    plan = ok(api.post("/v1/plan", json={"input_dim": 100, "n_points": 10**6}))
    assert (plan["method"], plan["guarantee"]) == ("identity", "exact")
    assert plan["warnings"]


@pytest.mark.parametrize(
    ("words", "named"), [({"epsilon": 0.1}, "epsilon"), ({"eps": 2}, "eps"), ({"eps": "x"}, "eps")]
)
def test_bad_words_are_named(api, words, named):
    refused(api.post("/v1/plan", json=words), 422, "invalid_spec", named)
    handle = Handle(api)
    refused(api.put(handle.path, json=words), 422, "invalid_spec", named)
    refused(api.get(handle.path), 404, "unknown_collection", handle.name)


def test_put_creates_then_agrees_or_conflicts(api):
    path = Handle(api).path
    first = api.put(path, json={"eps": 0.2, "seed": 7})
    assert first.status_code == 201
    assert first.json()["spec"]["seed"] == "7"
    for words in ({}, {"eps": 0.2}, {"seed": "7", "method": "auto"}, first.json()["spec"]):
        again = api.put(path, json=words)
        assert (again.status_code, again.json()) == (200, first.json())
    refused(api.put(path, json={"eps": 0.1}), 409, "spec_conflict", "eps", "0.2")
    refused(api.put(path, json={"seed": 8}), 409, "spec_conflict", "seed")


def test_the_spec_is_short_and_rebuilds_the_matrix(create):
    c = create(input_dim=3000)
    assert len(json.dumps(c.info["spec"])) < 1000
    vector = np.random.default_rng(0).normal(size=3000).astype(np.float32)
    transform = jlsketch.make_transform(**c.info["spec"])
    answer = c.ask("embed", vectors=[{"dense": vector.tolist()}])
    assert answer["fingerprint"] == transform.fingerprint
    np.testing.assert_allclose(answer["sketches"][0], transform.embed(vector), atol=1e-4)
    assert c.describe()["count"] == 0


def test_neighbouring_long_seeds_stay_apart(create):
    one, other = create(seed=9007199254740992), create(seed="9007199254740993")
    assert one.info["spec"]["seed"] == "9007199254740992"
    assert one.info["fingerprint"] != other.info["fingerprint"]


def test_a_deleted_collection_is_gone_and_its_name_starts_afresh(api, c):
    c.add(("a", "x", 1), headers={"Idempotency-Key": "k"})
    listed = {found["name"]: found for found in ok(api.get("/v1/collections"))["collections"]}
    assert (listed[c.name]["count"], listed[c.name]["applied"]) == (1, 1)
    assert api.delete(c.path).status_code == 204
    refused(api.delete(c.path), 404, "unknown_collection")
    refused(c.post("distance", {"a": "a"}), 404, "unknown_collection")
    assert c.create().info["count"] == 0
    c.add(("a", "x", 5), headers={"Idempotency-Key": "k"})
    assert c.norm("a") == pytest.approx(5)


@pytest.mark.parametrize("name", ["-a", "%2e%2e", "a%20b", "a%00", "é", "a" * 129, "a%0A"])
def test_a_name_that_could_be_a_path_or_a_subject_is_refused(api, name):
    refused(api.put(f"/v1/collections/{name}", json={}), 422, "invalid_input", "name")


def test_every_refusal_is_a_problem_document(api, c):
    refused(api.get("/v2/nothing"), 404, "not_found")
    response = api.patch(c.path)
    refused(response, 405, "method_not_allowed")
    assert response.headers["allow"] == "DELETE, GET, PUT"
    json_type = {"Content-Type": "application/json"}
    refused(c.post("search", content=b"{", headers=json_type), 400, "malformed_input")
    refused(c.post("search", data={"query": "a"}), 415, "unsupported_media_type")
    refused(c.post("updates", content=b"x", headers={"Content-Type": "text/plain"}), 415)
    refused(c.post("search", []), 422, "invalid_input", "object")
    refused(c.post("search", {}), 422, "invalid_input", "query", "required")
    refused(c.post("search", {"query": "a", "limt": 3}), 422, "invalid_input", "limt", "limit")
    refused(c.post("search", {"query": "a", "limit": "3"}), 422, "invalid_input", "limit", "'3'")
    refused(c.post("vectors?mod=add", {"vectors": []}), 422, "invalid_input", "mod")
