import functools
import shutil
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.api import Handle

# Without these, Chromium calls its vendor's servers at every start.
QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
]


@pytest.fixture(scope="module")
def browser():
    """Not for the whole run: Playwright keeps an event loop running in this thread."""
    binary = shutil.which("chromium") or shutil.which("chromium-browser")
    if binary is None:
        pytest.skip("there is no chromium on PATH")
    expect.set_options(timeout=30_000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=binary, args=QUIET)


@pytest.fixture
def page(browser):
    """Fails the test on an uncaught exception, or on anything that the console's policy blocks."""
    faults = []

    def note_violation(message):
        if "Content Security Policy" in message.text or "Trusted" in message.text:
            faults.append(message.text)

    with browser.new_context() as context:
        page = context.new_page()
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", note_violation)
        yield page
    assert not faults


@pytest.fixture
def collection(http):
    handle = Handle(http).create()
    yield handle
    http.delete(handle.path)


@pytest.fixture
def other_port(tmp_path):
    """Serves an empty page on loopback: another origin than the server's."""
    handler = functools.partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as site:
        threading.Thread(target=site.serve_forever, args=[0.01]).start()
        yield site.server_port
        site.shutdown()
