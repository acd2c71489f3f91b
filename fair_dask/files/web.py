"""A file or folder on a web server, which may heed no ranges and list no folders."""

from __future__ import annotations

import html
import io
import re
import tempfile
import threading
import uuid
import weakref
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from typing import IO
from urllib.parse import quote, unquote, urljoin

import numpy as np

from fair_dask.errors import InputError
from fair_dask.files.urls import shown_name
from fair_dask.files.web_requests import Answer, NotFoundError, RefusedError, request
from fair_dask.wording import logger

_log = logger(__name__)

_START = range(512)
_MARKUP = re.compile(rb"(\xef\xbb\xbf)?\s*<[!?a-zA-Z]")
_LINK = re.compile(r"""(?i)<a\s[^>]*?href=["']([^"'?#]+)""")


class _Copy:
    """A whole file in a nameless temporary one, which the threads of a process share."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.file: IO[bytes] | None = None

    def read(self, place: WebFolder, key: str, part: range) -> bytes:
        with self.lock:
            if self.file is None:
                self.file = place.download(key)
                weakref.finalize(self, self.file.close)
            self.file.seek(part.start)
            return self.file.read(len(part))


_finding_copy = threading.Lock()


@lru_cache(maxsize=32)
def _copy_of(visit: str, key: str) -> _Copy:
    return _Copy()


def _check_length(name: str, received: int, size: int | None) -> None:
    if size is None:
        _log.warning("The server does not say how long %s is, so a cut transfer would not show.", name)
    elif received != size:
        raise InputError(f"The transfer of {name} was cut short: {received:,} of {size:,} bytes. Try again.")


@dataclass(frozen=True)
class WebFolder:
    link: str = field(repr=False)
    """As it was given, with its secrets."""
    visit: str = field(default_factory=lambda: uuid.uuid4().hex, compare=False, repr=False)
    """New with each opening, which must not be served an earlier one's copy."""

    @property
    def address(self) -> str:
        return shown_name(self.link).rstrip("/")

    def url(self, key: str) -> str:
        path, mark, query = self.link.partition("#")[0].partition("?")
        return f"{path.rstrip('/')}/{quote(key)}{mark}{query}" if key else self.link

    def about(self, key: str = "") -> Answer:
        with suppress(RefusedError):  # a signed link allows GET alone, and some servers know no HEAD
            if (answer := request(self.url(key))).size:
                return answer
        return request(self.url(key), io.BytesIO(), _START)

    def start(self, key: str = "") -> bytes:
        """A file's first bytes. There are none if a web page or a refusal comes instead."""
        content = io.BytesIO()
        try:
            answer = request(self.url(key), content, _START)
        except RefusedError:
            return b""
        return b"" if answer.is_html and _MARKUP.match(content.getvalue()) else content.getvalue()

    def has(self, key: str = "") -> bool:
        with suppress(RefusedError):
            if not request(self.url(key)).is_html:
                return True
        return bool(self.start(key))

    def heeds_ranges(self) -> bool:
        return request(self.link, io.BytesIO(), _START).is_part

    def download(self, key: str = "") -> IO[bytes]:
        """The whole file from one answer, in a temporary file that goes when it is closed."""
        file = tempfile.TemporaryFile()  # noqa: SIM115
        try:
            self._fill(file, key)
        except BaseException:
            with suppress(OSError):
                file.close()
            raise
        return file

    def _fill(self, file: IO[bytes], key: str) -> None:
        name = shown_name(self.url(key))
        try:
            answer = request(self.url(key), file)
            received = file.tell()
            file.seek(0)
        except OSError as error:
            raise InputError(f"Cannot keep a copy of {name}: {error}. Set TMPDIR to a larger disk.") from None
        if answer.is_html and _MARKUP.match(file.read(len(_START))):
            raise InputError(f"{name} is a web page, not data. Give the link of the file itself.")
        if not answer.has_known_end:
            _check_length(name, received, self.about(key).size)
        file.seek(0)

    def read(self, part: range, key: str = "") -> bytes:
        """Some bytes of a file. If the server heeds no ranges, this process downloads the file once."""
        with _finding_copy:
            copy = _copy_of(self.visit, key)
        if copy.file is None and not copy.lock.locked():
            content = io.BytesIO()
            if request(self.url(key), content, part).is_part:
                return content.getvalue()
        return copy.read(self, key, part)

    def size(self, key: str = "") -> int:
        size = self.about(key).size
        if size is None:
            raise InputError(
                f"The server does not say how long {shown_name(self.url(key))} is, so it cannot be read in "
                "place. Download it first."
            )
        return size

    def get(self, key: str) -> bytes | None:
        content = io.BytesIO()
        try:
            request(self.url(key), content)
        except NotFoundError:
            return None
        return content.getvalue()

    def borrow(self, key: str) -> np.ndarray | None:
        content = self.get(key)
        return None if content is None else np.frombuffer(content, np.uint8)

    def names(self, key: str) -> list[str]:
        """What the folder's index page links to, if it has one."""
        folder = f"{key}/" if key else ""
        path, mark, query = self.url(folder).partition("?")
        path = path.rstrip("/") + "/"
        page = io.BytesIO()
        with suppress(RefusedError):
            if request(path + mark + query, page, _START).is_html:
                request(path + mark + query, page)
        base = shown_name(path)
        links = _LINK.findall(page.getvalue().decode(errors="replace"))
        targets = (urljoin(base, html.unescape(link)).rstrip("/").rpartition("/") for link in links)
        return sorted({unquote(name) for at, _, name in targets if unquote(f"{at}/") == unquote(base)})

    def version(self, key: str = "") -> tuple[int, object] | None:
        try:
            answer = self.about(key)
        except NotFoundError:
            return None
        return answer.size or 0, answer.stamp

    def versions(self, key: str = "") -> dict[str, tuple[int, object]]:
        """The version of a file. For a Zarr folder, which cannot be listed, those of its metadata."""
        below = [f"{key}/{name}".lstrip("/") for name in ("zarr.json", ".zarray", ".zmetadata")]
        names = [key] if not key and self.has() else filter(self.has, below)
        found = {name: version for name in names if (version := self.version(name))}
        if not found:
            self.version(key)  # a link that has expired is reported as that, and not as a change
        return found
