import datetime
import re

import pytest

from tests.operations.helpers import await_checkpoint, fill, log_lines, metrics
from tests.support.api import Handle, ok


@pytest.fixture(scope="module")
def server(serve_module):
    return serve_module("--checkpoint-bytes=1", "--access-log")


def test_the_probes_answer_get_and_head(server):
    assert ok(server.http.get("/healthz")) == {"status": "ok"}
    assert ok(server.http.get("/readyz?from=balancer")) == {"status": "ready"}
    assert [server.http.head(path).status_code for path in ("/healthz", "/readyz")] == [200, 200]


def test_metrics_follow_the_work_and_forget_a_deleted_collection(server):
    c = Handle(server.http).create()
    ok(fill(c, 7, 3))
    c.post("search", {"query": "absent"})
    await_checkpoint(server, c)
    now = metrics(server, collection=c.name)
    assert (now["jlsketch_sketches"], now["jlsketch_records_total"]) == (7, 21)
    assert now["jlsketch_checkpoint_position"] == 1
    assert now["jlsketch_memory_budget_bytes"] > now["jlsketch_memory_used_bytes"] > 7 * 4608
    assert metrics(server, route="search", status="404")["jlsketch_request_seconds_count"] == 1
    server.http.delete(c.path)
    assert c.name not in server.http.get("/metrics").text


def test_every_metric_is_in_the_manual(server, pytestconfig):
    manual = (pytestconfig.rootpath / "docs/operations.md").read_text()
    names = set(re.findall(r"^# TYPE (jlsketch_\w+)", server.http.get("/metrics").text, re.M))
    assert names - {"jlsketch_request_seconds_created"} == set(
        re.findall(r"^\| `(jlsketch_\w+)`", manual, re.M)
    )


def test_each_line_of_the_log_is_json_whatever_a_request_holds(serve):
    server = serve("--access-log")
    server.http.get("/v1/collections/a%0A%22%1B[2J")
    server.stop()
    lines = log_lines(server)
    for line in lines:
        assert datetime.datetime.fromisoformat(line["time"]).tzinfo == datetime.UTC
        assert (line["level"], bool(line["logger"]), bool(line["message"])) == ("info", True, True)
    assert 'a\n"\x1b[2J' in [line.get("collection") for line in lines]
    assert "\x1b" not in server.output
    assert lines[-1]["message"] == "stopped"


def test_the_docs_page_needs_only_this_server(server):
    addresses = re.findall(r"""(?:src=|href=|url: )["']([^"']+)""", server.http.get("/docs").text)
    assert len(addresses) >= 3
    for address in addresses:
        assert re.match("/[^/]", address)
        assert server.http.get(address).is_success
