"""Durable ingestion over HTTP, beside Redis. Needs Debian's redis-server and wrk."""

import contextlib
import re
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from queue import SimpleQueue

import httpx
import numpy as np
import psutil
import pyarrow as pa
import pyarrow.compute as pc

from benchmarks import word_stream
from benchmarks.report import against, print_table
from benchmarks.word_stream import ARROW, KEYS, NDJSON, bodies, create, metric, send, updates
from jlsketch_service.process import ServerProcess, free_port

PASSES = 3  # Long enough for the log to outgrow the table and cause a checkpoint.
WRK_SECONDS, WRK_TURNS = 3, 10
ONE_UPDATE = f"""
wrk.method, wrk.headers["Content-Type"] = "POST", "application/json"
function request()
  local update = '{{"updates":[{{"key":"k%d","feature":"w%d"}}]}}'
  return wrk.format(nil, nil, nil, update:format(math.random({KEYS}), math.random(100000)))
end
"""


@contextlib.contextmanager
def fresh_server() -> Iterator[tuple[ServerProcess, str]]:
    with tempfile.TemporaryDirectory() as folder, ServerProcess(folder) as server:
        yield server, create(server, "words")


def redis_rate() -> float:
    def bulk(column: pa.Array) -> list[pa.Array | str]:
        return ["$", pc.binary_length(column).cast(pa.string()), "\r\n", column, "\r\n"]

    commands = b"".join(
        word_stream.joined(
            "*4\r\n$7\r\nHINCRBY\r\n", *bulk(batch["key"]), *bulk(batch["feature"]), "$1\r\n1\r\n"
        )
        for batch in updates().to_batches(word_stream.BODY_RECORDS)
    )
    port = str(free_port())
    durable = ["--appendonly", "yes", "--appendfsync", "always", "--save", ""]
    client = ["redis-cli", "-h", "127.0.0.1", "-p", port]
    with tempfile.TemporaryDirectory() as folder:
        place = ["--bind", "127.0.0.1", "--port", port, "--dir", folder]
        redis = subprocess.Popen(["redis-server", *place, *durable], stdout=subprocess.DEVNULL)
        try:
            while (
                redis.poll() is None
                and subprocess.run([*client, "ping"], capture_output=True).returncode
            ):
                time.sleep(0.05)
            start = time.perf_counter()
            for _ in range(PASSES):
                done = subprocess.run([*client, "--pipe"], input=commands, capture_output=True)
                assert f"errors: 0, replies: {len(updates())}".encode() in done.stdout, done
            return PASSES * len(updates()) / (time.perf_counter() - start)
        finally:
            redis.terminate()
            redis.wait()


def await_checkpoint(server: ServerProcess, path: str) -> None:
    """One more write waits for any checkpoint that the last body has set off."""
    word_stream.post(server, f"{path}/updates", b'{"updates": []}')


def bulk_rate(content_type: str, *, as_stream: bool = False) -> tuple[float, int]:
    """Updates a second, and the checkpoints made meanwhile."""
    data = bodies(content_type) * PASSES
    with fresh_server() as (server, path):
        start = time.perf_counter()
        if as_stream:
            word_stream.post(server, f"{path}/stream?stream_id=s", iter(data))
        else:
            send(server, path, data, content_type)
        await_checkpoint(server, path)
        seconds = time.perf_counter() - start
        assert metric(server, "jlsketch_records_total") == PASSES * len(updates())
        return PASSES * len(updates()) / seconds, int(metric(server, "jlsketch_checkpoints_total"))


def bulk_rows() -> Iterator[list[object]]:
    peer = redis_rate()
    yield ["Redis `HINCRBY`, `appendfsync always`", f"{peer / 1e6:.2f}", "", ""]
    for name, target, (rate, checkpoints) in [
        ("`updates`, Arrow", 10, bulk_rate(ARROW)),
        ("`updates`, NDJSON", 4, bulk_rate(NDJSON)),
        ("`stream`, NDJSON", 4, bulk_rate(NDJSON, as_stream=True)),
    ]:
        yield [name, f"{rate / 1e6:.2f}", checkpoints, against(rate / peer, target)]


def wrk(url: str, script: str = "") -> float:
    with tempfile.NamedTemporaryFile("w", suffix=".lua") as file:
        print(script, file=file, flush=True)
        command = ["wrk", "-t1", "-c64", f"-d{WRK_SECONDS}s", "-s", file.name, url]
        report = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "Non-2xx" not in report, report
    return float(re.findall(r"Requests/sec:\s*([\d.]+)", report)[0])


def small_rows() -> Iterator[list[object]]:
    with fresh_server() as (server, path):
        turns = [
            (wrk(f"{server.url}/healthz"), wrk(f"{server.url}{path}/updates", ONE_UPDATE))
            for _ in range(WRK_TURNS)
        ]
    probe, write = np.mean(turns, axis=0)
    yield ["`/healthz`", f"{probe:,.0f}", ""]
    yield ["one durable update", f"{write:,.0f}", against(write / probe, 1 / 3)]


def level_run(data: list[bytes]) -> list[float]:
    with fresh_server() as (server, path), peaks(server) as peak:
        start = time.perf_counter()
        send(server, path, data, ARROW)
        await_checkpoint(server, path)
        seconds = time.perf_counter() - start
        return [seconds, metric(server, "jlsketch_checkpoints_total"), *peak]


def level_rows() -> Iterator[list[object]]:
    """Medians of three runs each. They take turns, so that a slow spell falls on both lengths."""
    data, lengths = bodies(ARROW) * PASSES, (1, 10)
    runs = np.median([[level_run(data * times) for times in lengths] for _ in range(3)], axis=0)
    for times, (seconds, *counts) in zip(lengths, runs, strict=True):
        size = f"{times * PASSES * len(updates()) / 1e6:.0f} million"
        yield [size, f"{seconds:.1f} ({seconds / runs[0, 0]:.1f}×)", *map(int, counts)]


@contextlib.contextmanager
def peaks(server: ServerProcess) -> Iterator[list[int]]:
    """The largest resident memory and data folder seen, in MB."""
    peak, done = [0, 0], threading.Event()

    def watch() -> None:
        while not done.wait(0.1):
            folder = sum(file.stat().st_size for file in Path(server.data_dir).iterdir())
            sizes = psutil.Process(server.pid).memory_info().rss, folder
            peak[:] = [max(most, size // 10**6) for most, size in zip(peak, sizes, strict=True)]

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peak
    finally:
        done.set()
        watcher.join()


def visibility_rows() -> Iterator[list[object]]:
    lines: SimpleQueue[bytes] = SimpleQueue()
    delays = []
    with fresh_server() as (server, path), httpx.Client(trust_env=False) as client:
        arguments = server, f"{path}/stream", iter(lines.get, b"")
        sender = threading.Thread(target=word_stream.post, args=arguments)
        sender.start()
        for i in range(10):
            start = time.perf_counter()
            lines.put(b'{"key": "k%d", "feature": "word"}\n' % i)
            while client.get(f"{server.url}{path}/sketches/k{i}").status_code == 404:
                time.sleep(0.005)
            delays.append(time.perf_counter() - start)
        lines.put(b"")
        sender.join()
    yield [f"{np.median(delays) * 1e3:.0f}", f"{max(delays) * 1e3:.0f}"]


def main() -> None:
    print_table(
        f"Ingestion: {PASSES} passes of GCIDE's {len(updates()):,} words into {KEYS:,} keys",
        ["route", "million updates a second", "checkpoints", "against Redis"],
        bulk_rows(),
    )
    print_table("64 connections", ["request", "a second", "against `/healthz`"], small_rows())
    print_table(
        "Ten times the stream (limit 11× the time)",
        ["updates", "seconds", "checkpoints", "peak memory, MB", "peak data folder, MB"],
        level_rows(),
    )
    print_table("From a line sent to its query, ms", ["median", "longest"], visibility_rows())


if __name__ == "__main__":
    main()
