"""Sends the records of an endless iterator to the `stream` route, soon after each is made."""

import re
import threading
from collections.abc import Callable, Iterable

from jlsketch.errors import JLSketchError

_LINE_OF_BLOCK = re.compile(r"line (\d+)")


class LineSender:
    """The caller's thread runs the iterator, which may belong to it, while another one posts.

    Each post takes all the lines that have gathered during the one before. A request that ends,
    unlike an endless one, can be repeated when its answer is lost.
    """

    def __init__(self, post: Callable[[bytes, int], object], offset: int, block_bytes: int) -> None:
        self._post = post
        self._block_bytes = block_bytes
        self.offset = offset
        """The number of the first record that is not yet acknowledged."""
        self._lines: list[bytes] = []
        self._size = 0
        self._has_ended = False
        self._failure: Exception | None = None
        self._changed = threading.Condition()

    def send(self, lines: Iterable[bytes]) -> None:
        """If the iterator fails, the lines before that are still sent."""
        poster = threading.Thread(target=self._post_all, name="jlsketch-stream", daemon=True)
        poster.start()
        try:
            for line in lines:
                if not self._add(line):
                    break
        finally:
            with self._changed:
                self._has_ended = True
                self._changed.notify_all()
            poster.join()
        if self._failure is not None:
            raise self._failure

    def _add(self, line: bytes) -> bool:
        with self._changed:
            while self._size >= self._block_bytes and self._failure is None:
                self._changed.wait()
            if not self._lines:
                self._changed.notify_all()
            self._lines.append(line)
            self._size += len(line)
            return self._failure is None

    def _take(self) -> list[bytes]:
        with self._changed:
            self._changed.wait_for(lambda: self._lines or self._has_ended)
            lines, self._lines, self._size = self._lines, [], 0
            self._changed.notify_all()
            return lines

    def _post_all(self) -> None:
        try:
            while lines := self._take():
                self._post(b"\n".join([*lines, b""]), self.offset)
                self.offset += len(lines)
        except Exception as error:
            if isinstance(error, JLSketchError):
                self._name_record(error)
            with self._changed:
                self._failure = error
                self._changed.notify_all()

    def _name_record(self, error: JLSketchError) -> None:
        """A line number counts within one post, which the caller never sees."""
        error.details = {"committed": error.details.get("committed", self.offset)}
        if found := _LINE_OF_BLOCK.match(str(error)):
            record = error.details["record"] = self.offset + int(found[1]) - 1
            error.args = (f"record {record}{str(error)[found.end() :]}",)
