"""Lost answers, refusals, limits, keys and TLS."""

import socket
import ssl

import numpy as np
import pytest
import trustme

from jlsketch_service import Client, errors
from jlsketch_service.client import transport
from jlsketch_service.process import ServerProcess
from tests.client.fixtures import contents, some_updates
from tests.client.proxy import CUT_ANSWER, LOSE_ANSWER, LOSE_REQUEST, PASS
from tests.support.api import eventually

FAULTS = [LOSE_ANSWER, CUT_ANSWER, LOSE_REQUEST, 502, 429]


@pytest.fixture
def flaky(proxy):
    with Client(proxy.url, retries=len(FAULTS), batch_bytes=1000) as client:
        yield client


@pytest.fixture
def nowhere():
    """The URL of a port that is ours, and on which nothing listens."""
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{reserved.getsockname()[1]}"


@pytest.mark.parametrize("write", ["update", "add_vectors", "merge", "import", "stream", "ingest"])
def test_a_lost_answer_never_counts_twice(make, flaky, proxy, tmp_path, write):
    direct = make()
    direct.update([("a", "x", 5)])
    direct.export_to(tmp_path / "a.arrow")
    (tmp_path / "a.csv").write_text("key,feature,value\na,x,5\n")
    collection = flaky.collection(direct.name)
    proxy.faults += FAULTS
    applied = {
        "update": lambda: collection.update([("a", "x", 5)]),
        "add_vectors": lambda: collection.add_vectors({"a": {"x": 5}}),
        "merge": lambda: collection.merge("a", "a", "add") or 1,
        "import": lambda: collection.import_from(tmp_path / "a.arrow", "add"),
        "stream": lambda: collection.stream([("a", "x", 5)]),
        "ingest": lambda: collection.ingest(tmp_path / "a.csv").applied,
    }[write]()
    assert not proxy.faults
    assert (applied, direct.distance("a").value) == (1, pytest.approx(10))


def test_a_deletion_whose_answer_is_lost_succeeds(client, make, flaky, proxy):
    direct = make()
    direct.update([("a", "x")])
    proxy.methods = {"DELETE"}
    proxy.faults += [LOSE_ANSWER, PASS, LOSE_ANSWER]
    flaky.collection(direct.name).delete("a")
    assert direct.info().count == 0
    flaky.delete_collection(direct.name)
    assert direct.name not in [one.name for one in client.collections()]


def test_a_failed_call_can_be_repeated_under_the_key_in_its_error(make, flaky, proxy):
    direct, whole, updates = make(), make(), some_updates(400)
    whole.update(updates)
    collection = flaky.collection(direct.name)
    proxy.faults += [PASS, PASS, *[LOSE_ANSWER] * (len(FAULTS) + 1)]
    with pytest.raises(errors.Unavailable) as failure:
        collection.update(updates)
    details = failure.value.details
    assert 0 < details["applied"] < direct.info().applied < 400
    assert collection.update(updates, idempotency_key=details["idempotency_key"]) == 400
    assert contents(direct) == contents(whole)
    assert max(len(post.body) for post in proxy.posts) < 2500
    with pytest.raises(errors.IdempotencyMismatch):
        collection.update(updates[1:], idempotency_key=details["idempotency_key"])


def test_pauses_double_up_to_a_limit_and_a_refusal_is_not_repeated(make, proxy, monkeypatch):
    name, pauses = make(input_dim=10).name, []
    monkeypatch.setattr(transport, "FIRST_PAUSE", 1.0)
    monkeypatch.setattr(transport, "sleep", pauses.append)
    proxy.faults += [503] * 5
    with Client(proxy.url) as client, pytest.raises(errors.InvalidInput, match=r"^row 1: "):
        client.collection(name).update([("a", 9), ("a", 10)])
    assert pauses == pytest.approx([1, 2, 4, 5, 5], rel=0.25)
    assert len(proxy.posts) == 6


def test_a_download_that_breaks_off_leaves_the_old_file(make, flaky, proxy, tmp_path):
    direct = make()
    direct.update([("a", "x")])
    (path := tmp_path / "export.arrow").write_bytes(b"old")
    proxy.methods = {"GET"}
    proxy.faults += [CUT_ANSWER] * (len(FAULTS) + 2)
    with pytest.raises(errors.Unavailable):
        flaky.collection(direct.name).export_to(path)
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], b"old")
    flaky.collection(direct.name).export_to(path)
    assert not proxy.faults
    assert make().import_from(path) == 1


def test_a_missing_server_is_named_without_its_password(nowhere, tmp_path):
    with Client(nowhere.replace("//", "//me:hunter2@"), retries=0) as client:
        assert not client.is_alive()
        with pytest.raises(errors.Unavailable, match=nowhere) as failure:
            client.backup(tmp_path / "copy")
    assert "hunter2" not in f"{failure.value} {client!r}"
    assert not list(tmp_path.iterdir())


def test_another_kind_of_server_is_told_apart(flaky, proxy):
    proxy.faults += [404]
    with pytest.raises(errors.JLSketchError, match="check the URL"):
        flaky.plan()


@pytest.mark.parametrize("url", ["localhost:8000", "ftp://localhost", "http://", "http://[::1"])
def test_a_malformed_url_is_refused(url):
    with pytest.raises(errors.InvalidInput, match="looks like"):
        Client(url)


def test_a_proxy_in_the_environment_is_not_used_for_loopback(server, nowhere, monkeypatch):
    for name in ("NO_PROXY", "no_proxy"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("http_proxy", nowhere)
    monkeypatch.setenv("JLSKETCH_URL", server.url)
    with Client() as client:
        assert client.is_ready()


@pytest.fixture(scope="module")
def strict(tmp_path_factory):
    """The URL and the authority of a server with TLS, keys and tight limits."""
    folder, authority = tmp_path_factory.mktemp("strict"), trustme.CA()
    authority.cert_pem.write_to_path(folder / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(folder / "c.pem")
    flags = "--max-body-bytes", "20000", "--max-result-values", "2000"
    keys = {"JLSKETCH_API_KEY": "write", "JLSKETCH_READ_KEY": "read"}
    server = ServerProcess(folder / "data", *flags, "--ssl-certfile", folder / "c.pem", env=keys)
    url = server.launch().url.replace("http:", "https:")
    try:
        with Client(url, verify=folder / "ca.pem") as client:
            eventually(client.is_ready, 240)
        yield url, folder / "ca.pem"
    finally:
        server.kill()


def test_keys_and_certificates_are_checked(strict, monkeypatch):
    url, authority = strict
    monkeypatch.setattr(transport, "sleep", lambda _: pytest.fail("no retry would help"))
    monkeypatch.setenv("JLSKETCH_API_KEY", "write")
    with Client(url, verify=ssl.create_default_context(cafile=authority)) as client:
        assert client.create("keyed").info().count == 0
    for kind, key, verify in [
        (errors.Forbidden, "read", authority),
        (errors.Unauthorized, "wrong", authority),
        (errors.Unavailable, "write", True),
    ]:
        with Client(url, key, verify=verify) as client, pytest.raises(kind):
            client.create("keyed")
    with pytest.raises(errors.InvalidInput, match="printable") as refusal:
        Client(url, "hunter2\n")
    assert "hunter2" not in str(refusal.value)


def test_requests_shrink_to_the_server_s_limits(strict, make):
    url, authority = strict
    matrix = np.random.default_rng(0).normal(size=(100, 80))
    keys, updates = [f"v{row}" for row in range(100)], some_updates(5000)
    with Client(url, "write", verify=authority) as client:
        tight, roomy = client.create("tight", output_dim=32, seed=1), make(output_dim=32)
        for collection in (tight, roomy):
            assert collection.update(updates) + collection.set_vectors(matrix, keys) == 5100
        assert contents(tight) == contents(roomy)
        assert tight.search_batch(matrix, 2) == roomy.search_batch(matrix, 2)
        np.testing.assert_array_equal(tight.embed(matrix), roomy.embed(matrix))
        found, expected = (one.distances(keys, keys[:20]) for one in (tight, roomy))
        np.testing.assert_allclose(found.values, expected.values)
