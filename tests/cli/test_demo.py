import os
import re
import signal

import httpx
import psutil

from tests.cli.processes import started


def test_against_a_server_it_finds_true_neighbours_and_leaves_nothing(shell, client, server):
    report = shell.json("demo", "--url", server.url)
    neighbours = report["neighbours"]
    assert "bz2" in [near["key"] for near in neighbours["gzip"]]
    assert neighbours["pdb"][0]["key"] == "bdb"
    found = [near for nearest in neighbours.values() for near in nearest]
    assert len(found) == 20
    assert all(near["low"] <= near["exact"] <= near["high"] for near in found)
    assert any(near["value"] != near["exact"] for near in found)
    assert report["collection"] not in [one.name for one in client.collections()]


def test_it_does_not_take_another_server_for_its_own(shell, server):
    assert "not free" in shell.fails("demo", "--port", server.port)


def test_it_serves_its_own_data_until_terminated_and_then_cleans_up(tmp_path):
    environment = os.environ | {"TMPDIR": str(tmp_path), "JLSKETCH_API_KEY": "another server's"}
    with started("demo", "--serve", env=environment, cwd=tmp_path) as process:
        url = next(
            found[0] for line in process.stderr if (found := re.search(r"http://[\d.:]+", line))
        )
        with httpx.Client(base_url=url, trust_env=False) as http:
            assert http.get("/v1/collections/stdlib").json()["count"] > 100
            assert "html" in http.get("/").headers["content-type"]
        (server,) = psutil.Process(process.pid).children()
        assert list(tmp_path.iterdir())
        process.send_signal(signal.SIGTERM)
        assert process.wait() == 0
        table = process.stdout.read()
    assert re.search(r"neighbour +estimate +interval +exact\ngzip ", table)
    assert not server.is_running()
    assert not list(tmp_path.iterdir())
