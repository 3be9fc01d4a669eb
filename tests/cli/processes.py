"""The command in a process of its own, for tests of signals, pipes and terminals."""

import contextlib
import os
import signal
import subprocess
import sys


@contextlib.contextmanager
def started(*arguments, **options):
    """The process leads a group, which is killed at the end with any server that it started."""
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    command = [sys.executable, "-m", "jlsketch_service", *map(str, arguments)]
    # Background jobs of a script ignore SIGINT, and the child would inherit that.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        process = subprocess.Popen(command, text=True, start_new_session=True, **pipes | options)
    finally:
        signal.signal(signal.SIGINT, previous)
    with process:
        try:
            yield process
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)
