"""A loopback proxy in front of a test's server, which records requests and loses some answers."""

import http.client
import threading
from collections import deque
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple

PASS = "pass"
LOSE_ANSWER = "lose the answer"
CUT_ANSWER = "cut the answer short"
LOSE_REQUEST = "lose the request"


class Seen(NamedTuple):
    method: str
    path: str
    headers: dict
    body: bytes


class Proxy:
    """`faults` says what befalls the next requests of the methods in `methods`.

    A fault is one of the constants, a status to answer with, or a function to call first.
    """

    def __init__(self, server):
        self.seen, self.faults, self.methods = [], deque(), {"POST"}
        self._http = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._http.proxy, self._http.upstream = self, server.port
        self.url = f"http://127.0.0.1:{self._http.server_port}"

    def __enter__(self):
        threading.Thread(target=self._http.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._http.shutdown()
        self._http.server_close()

    @property
    def posts(self):
        return [request for request in self.seen if request.method == "POST"]


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        proxy = self.server.proxy
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        proxy.seen.append(Seen(self.command, self.path, dict(self.headers), body))
        fault = proxy.faults.popleft() if proxy.faults and self.command in proxy.methods else PASS
        if callable(fault):
            fault = fault() or PASS
        if isinstance(fault, int):
            self.send_error(fault)
        elif fault != LOSE_REQUEST:
            self._forward(body, fault)

    do_GET = do_PUT = do_DELETE = do_POST

    def _forward(self, body, fault):
        upstream = http.client.HTTPConnection("127.0.0.1", self.server.upstream)
        upstream.request(self.command, self.path, body, dict(self.headers))
        answer = upstream.getresponse()
        content = answer.read()
        upstream.close()
        if fault != LOSE_ANSWER:
            self.send_response(answer.status)
            self.send_header("Content-Type", answer.getheader("Content-Type", ""))
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(content[: len(content) // 2] if fault == CUT_ANSWER else content)

    def log_message(self, *_):
        pass
