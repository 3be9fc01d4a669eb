"""Faults that a `ForkedServer` sets up in its own process before it serves."""

import ctypes
import functools
import os
import re
import resource
import sqlite3
import time

CRASHED = 77
_STEP = re.compile(
    r"\s*(COMMIT|(?:INSERT INTO|REPLACE INTO|UPDATE|DELETE FROM) \w+|PRAGMA incremental_vacuum)"
)


def crash_at_each_new_step(visited):
    """Die at the first step on the database that the file `visited` does not list, and list it.

    A step is the moment before a statement that writes, or after a commit. Its name begins with
    the first statement of its transaction.
    """

    class Connection(sqlite3.Connection):
        first = None

        def __init__(self, *arguments, **options):
            super().__init__(*arguments, **options)
            self.set_trace_callback(self.before)

        def before(self, statement):
            if statement.startswith("BEGIN"):
                self.first = None
            elif step := _STEP.match(statement):
                self.first = self.first or step[1]
                self.reach(step[1])

        def execute(self, statement, *parameters):
            cursor = super().execute(statement, *parameters)
            if statement == "COMMIT":
                self.reach("committed")
            return cursor

        def reach(self, step):
            name = f"{self.first}: {step}\n"
            if name not in (so_far := visited.read_text()):
                visited.write_text(so_far + name)
                os._exit(CRASHED)

    sqlite3.connect = functools.partial(sqlite3.connect, factory=Connection)


def move_clock(hours):
    now = time.time
    time.time = lambda: now() + 3600 * hours


def limit_open_files(count):
    resource.setrlimit(resource.RLIMIT_NOFILE, (count, count))


def join_mounts_of(pid):
    for kind in ("user", "mnt"):
        with open(f"/proc/{pid}/ns/{kind}") as namespace:
            assert ctypes.CDLL(None).setns(namespace.fileno(), 0) == 0
