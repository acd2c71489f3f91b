"""A remote file that fetches little more than is read from it."""

import io
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

_LEAST_BYTES = 2**16
_MOST_AHEAD_BYTES = 2**23
_KEPT_SPANS = 8


@dataclass(frozen=True)
class _Span:
    part: range
    content: bytes
    run_start: int
    """Where the consecutive reads began that led to this one."""


class RangeFile(io.RawIOBase):
    """Reads ahead by an eighth of what was read in a row: runs take few requests, and jumps waste little.

    fsspec's caches add a block of fixed size to each read, which does only one or the other.
    """

    def __init__(self, fetch: Callable[[range], bytes], size: int) -> None:
        self.size = size
        self._fetch = fetch
        self._position = 0
        self._spans: deque[_Span] = deque(maxlen=_KEPT_SPANS)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def close(self) -> None:
        self._spans.clear()
        super().close()

    def seek(self, offset: int, whence: int = io.SEEK_SET, /) -> int:
        position = offset + (0, self._position, self.size)[whence]
        if position < 0:
            raise OSError("the position lies before the start of the file")
        self._position = position
        return position

    def readinto(self, buffer: Any, /) -> int:
        target = memoryview(buffer).cast("B")
        wanted = max(0, min(len(target), self.size - self._position))
        done = 0
        while done < wanted:
            span = self._span_here(wanted - done)
            piece = memoryview(span.content)[self._position - span.part.start :][: wanted - done]
            target[done : done + len(piece)] = piece
            done += len(piece)
            self._position += len(piece)
        return done

    def _span_here(self, needed: int) -> _Span:
        start = self._position
        run_start = start
        for span in self._spans:
            if start in span.part:
                return span
            if 0 <= start - span.part.stop < _LEAST_BYTES:
                run_start = min(run_start, span.run_start)
        ahead = min((start - run_start) // 8, _MOST_AHEAD_BYTES)
        part = range(start, min(start + max(needed, ahead, _LEAST_BYTES), self.size))
        content = self._fetch(part)
        if len(content) != len(part):
            raise OSError(f"{len(content):,} bytes arrived instead of {len(part):,}")
        self._spans.append(_Span(part, content, run_start))
        return self._spans[-1]
