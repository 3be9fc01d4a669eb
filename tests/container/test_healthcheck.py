import contextlib
import ssl
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
import trustme

from jlsketch_service.process import free_port
from tests.container.compose import ROOT


def check(port, **variables):
    variables |= {"JLSKETCH_HOST": "0.0.0.0", "JLSKETCH_PORT": str(port)}
    command = [sys.executable, "-I", "-S", ROOT / "docker" / "healthcheck.py"]
    return subprocess.run(command, env=variables, capture_output=True, text=True)


@contextlib.contextmanager
def https_server(status):
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(status)
            self.send_header("Content-Length", "0")
            self.end_headers()

    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    trustme.CA().issue_cert("sketches.example").configure_cert(context)
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.socket = context.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        try:
            yield server.server_port
        finally:
            server.shutdown()


def test_a_ready_server_is_healthy_and_an_absent_one_is_not(server):
    assert check(server.port).returncode == 0
    absent = check(free_port())
    assert absent.returncode == 1
    assert absent.stderr.startswith("no answer")


@pytest.mark.parametrize(("status", "exit_status"), [(200, 0), (503, 1)])
def test_readiness_is_read_over_tls_whatever_name_the_certificate_has(status, exit_status):
    with https_server(status) as port:
        assert check(port, JLSKETCH_SSL_CERTFILE="cert.pem").returncode == exit_status
