import gzip
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.api import NDJSON, eventually, ndjson, ok, refused, update

ONE = ndjson([update("k", "x")])


def send(c, content, headers=NDJSON, **params):
    return c.post("stream", content=content, params=params, headers=headers)


def committed(c, stream_id):
    return ok(c.http.get(f"{c.path}/streams/{stream_id}"))["committed"]


def test_sent_again_it_skips_what_it_has(c):
    assert ok(send(c, ONE * 3, stream_id="s")) == {"applied": 3, "skipped": 0, "committed": 3}
    again = send(c, ONE + b"\n\r\n" + ONE * 4, stream_id="s")
    assert ok(again) == {"applied": 2, "skipped": 3, "committed": 5}
    tail = send(c, ONE * 2 + ONE.rstrip(), stream_id="s", offset=4)
    assert ok(tail) == {"applied": 2, "skipped": 1, "committed": 7}
    assert refused(send(c, ONE, stream_id="s", offset=8), 409, "offset_conflict")["committed"] == 7
    assert c.norm("k") == pytest.approx(7)
    assert (committed(c, "s"), committed(c, "unknown")) == (7, 0)


def test_without_an_id_every_record_counts(c):
    for _ in range(2):
        assert ok(send(c, ONE * 2)) == {"applied": 2, "skipped": 0, "committed": 2}
    assert ok(send(c, b"")) == {"applied": 0, "skipped": 0, "committed": 0}
    assert c.norm("k") == pytest.approx(4)
    refused(send(c, ONE, offset=1), 422, None, "stream_id")
    refused(send(c, ONE, NDJSON | {"Idempotency-Key": "k"}), 422, None, "stream_id")


def test_vectors_and_updates_apply_in_order(c):
    vector = ndjson([{"key": "k", "features": {"x": 10}}])
    ok(send(c, ONE * 5 + vector + ONE * 2))
    assert c.norm("k") == pytest.approx(12)
    ok(send(c, ONE + vector, mode="add"))
    assert c.norm("k") == pytest.approx(23)


@pytest.mark.parametrize(
    ("bad", "status"),
    [(b"{oops\n", 400), (b'{"key": "k"}\n', 422), (ndjson([update("k", 1000)]), 422)],
)
def test_a_bad_line_stops_it_just_there(create, bad, status):
    c = create(input_dim=1000, input="sparse")
    good = ndjson([update("k", 1)])
    response = send(c, good * 37 + b"\n" + bad + good * 20, stream_id="s")
    problem = refused(response, status, None, "line 39")
    assert (problem["line"], problem["committed"]) == (39, 37)
    assert ok(send(c, good * 58, stream_id="s"))["applied"] == 21
    assert c.norm("k") == pytest.approx(58)


def test_a_long_gzipped_stream_is_counted_to_the_line(c):
    body = gzip.compress(ONE * 600_000 + b"oops\n", 1)
    response = send(c, body, NDJSON | {"Content-Encoding": "gzip"}, stream_id="s")
    assert refused(response, 400, None, "line 600001")["committed"] == 600_000
    assert c.norm("k") == pytest.approx(600_000)


def test_senders_that_race_on_one_stream_count_once(c):
    def slowly(count):
        for _ in range(count):
            yield ONE * 1000

    with ThreadPoolExecutor(4) as pool:
        answers = list(pool.map(lambda n: ok(send(c, slowly(n), stream_id="s")), [7, 30, 12, 30]))
    assert sum(answer["applied"] for answer in answers) == 30_000
    assert c.norm("k") == pytest.approx(30_000)


def test_a_broken_connection_keeps_whole_lines_only(c):
    def broken():
        yield ONE * 2 + ONE[:-1]
        eventually(lambda: committed(c, "s"))
        raise InterruptedError

    with pytest.raises(InterruptedError):
        send(c, broken(), stream_id="s")
    assert ok(send(c, ONE * 3, stream_id="s")) == {"applied": 1, "skipped": 2, "committed": 3}


@pytest.mark.skipif(not shutil.which("curl"), reason="curl is not installed")
def test_lines_piped_through_curl_can_be_queried_while_it_runs(node, c):
    command = [
        "curl",
        "-sS",
        "--noproxy",
        "*",
        "-T",
        "-",
        "-X",
        "POST",
        f"{node.url}{c.path}/stream",
    ]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0
    ) as curl:
        for count in (1, 2, 3):
            curl.stdin.write(ONE)
            eventually(lambda count=count: c.describe()["applied"] == count)
        assert b'"applied":3' in curl.communicate()[0]
