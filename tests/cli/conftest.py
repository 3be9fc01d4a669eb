import json
import signal
import sys
from typing import NamedTuple

import pytest

from jlsketch_service.cli import main
from tests.client.fixtures import client, make, proxy

__all__ = ["client", "make", "proxy"]


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


class Shell:
    """Runs `jlsketch` in this process, which saves each call the time to start Python."""

    def __init__(self, monkeypatch, capsys):
        self._monkeypatch, self._capsys = monkeypatch, capsys

    def run(self, *arguments):
        self._monkeypatch.setattr(sys, "argv", ["jlsketch", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return Outcome(stop.value.code or 0, *self._capsys.readouterr())

    def ok(self, *arguments):
        outcome = self.run(*arguments)
        assert outcome.status == 0, outcome.err
        return outcome.out

    def json(self, *arguments):
        return json.loads(self.ok(*arguments, "--json"))

    def fails(self, *arguments):
        """The one line that the command leaves on standard error."""
        outcome = self.run(*arguments)
        assert (outcome.status > 0, outcome.out) == (True, "")
        (line,) = outcome.err.splitlines()
        assert line.startswith("jlsketch: ")
        assert "unexpected" not in line
        return line


@pytest.fixture
def shell(server, tmp_path, monkeypatch, capsys):
    """In an empty folder, with JLSKETCH_URL set to the tests' server."""
    monkeypatch.setenv("JLSKETCH_URL", server.url)
    monkeypatch.chdir(tmp_path)
    handlers = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGHUP)}
    yield Shell(monkeypatch, capsys)
    for number, handler in handlers.items():
        signal.signal(number, handler)
