"""One request to a web server: retried while it may still succeed, and checked before it is believed.

It runs on the aiohttp session of fsspec, whose own methods take a whole file for the range that they asked
for, and report a refusal or an outage as a missing file.
"""

from __future__ import annotations

import asyncio
import re
from dataclasses import dataclass
from typing import IO, TYPE_CHECKING, Any
from urllib.parse import quote

from fair_dask.errors import InputError
from fair_dask.files.urls import shown_name

if TYPE_CHECKING:
    from aiohttp import ClientResponse

RETRY_SECONDS: tuple[float, ...] = (0.5, 1, 2, 4)

_LONGEST_WAIT_SECONDS = 15
_SILENT_SECONDS = 60
_PASSING_STATUSES = (408, 429, 500, 502, 503, 504)
_URL_MARKS = "%/:=&?~#+!$,;'@()*[]"


class RefusedError(InputError):
    """The server will not give this file."""


class NotFoundError(RefusedError):
    """The server has no such file."""


class _PassingError(Exception):
    """A failure that another try may not meet."""

    def __init__(self, problem: str, retry_after: str = "") -> None:
        super().__init__(problem)
        self.wait = min(int(retry_after), _LONGEST_WAIT_SECONDS) if retry_after.isdecimal() else 0


@dataclass(frozen=True)
class Answer:
    size: int | None
    """Of the whole file, if the server tells."""
    stamp: tuple[str | None, str | None]
    """Its ETag and its time of change."""
    is_part: bool
    """Whether the server heeded the range. If not, the content starts at the file's first byte."""
    is_html: bool
    has_known_end: bool
    """False if only the closing of the connection ends the content, so that a cut cannot be seen."""


def _check_status(response: ClientResponse, name: str) -> None:
    status = f"HTTP {response.status} {response.reason or ''}".strip()
    if response.status in _PASSING_STATUSES:
        raise _PassingError(status, response.headers.get("Retry-After", ""))
    if response.status in (404, 410):
        raise NotFoundError(f"{name} does not exist ({status}). Check the URL.")
    if response.status in (401, 403):
        raise RefusedError(
            f"Access to {name} is denied ({status}). Check the URL; a signed link may have expired. If the "
            "file needs a login, download it first."
        )
    if response.status not in (200, 203, 206):
        raise RefusedError(f"The server of {name} answered {status}. Check the URL, or download the file.")


def _answer(response: ClientResponse, part: range | None, name: str) -> Answer:
    headers = response.headers
    size = response.content_length
    is_part = response.status == 206 or "Content-Range" in headers
    if is_part:
        told = re.fullmatch(r"bytes (\d+)-(\d+)/(\d+)", headers.get("Content-Range", ""))
        first, last, size = map(int, told.groups()) if told else (-1, -1, 0)
        wanted = part or range(size)
        if (first, last + 1) != (wanted.start, min(wanted.stop, size)):
            raise InputError(f"The server of {name} sent other bytes than were asked for. Download the file.")
    stamp = headers.get("ETag"), headers.get("Last-Modified")
    has_known_end = size is not None or "chunked" in headers.get("Transfer-Encoding", "").lower()
    return Answer(size, stamp, is_part, response.content_type == "text/html", has_known_end)


async def _receive(response: ClientResponse, answer: Answer, part: range | None, into: IO[bytes]) -> None:
    into.seek(0)
    into.truncate()
    if part and part.start and not answer.is_part:
        return
    async for piece in response.content.iter_any():
        into.write(piece)
        if part and not answer.is_part and into.tell() >= len(part):
            into.truncate(len(part))
            return
    if answer.size is not None and into.tell() != len(range(answer.size)[_as_slice(part)]):
        raise _PassingError("the transfer was cut short")


def _as_slice(part: range | None) -> slice:
    return slice(part.start, part.stop) if part else slice(None)


async def _try_once(system: Any, url: str, into: IO[bytes] | None, part: range | None) -> Answer:
    import aiohttp

    headers = {**system.kwargs.get("headers", {}), "Accept-Encoding": "identity"}
    if part:
        headers["Range"] = f"bytes={part.start}-{part.stop - 1}"
    timeout = aiohttp.ClientTimeout(sock_connect=_SILENT_SECONDS / 4, sock_read=_SILENT_SECONDS)
    options = {"timeout": timeout, **system.kwargs, "headers": headers}
    name = shown_name(url)
    session = await system.set_session()
    try:
        address = system.encode_url(quote(url, _URL_MARKS))
        async with session.request("HEAD" if into is None else "GET", address, **options) as response:
            _check_status(response, name)
            answer = _answer(response, part, name)
            if into is not None:
                await _receive(response, answer, part, into)
            return answer
    except InputError:
        raise
    except aiohttp.ClientSSLError as error:
        raise InputError(f"Cannot fetch {name}: {error}. SSL_CERT_FILE names other certificates.") from None
    except aiohttp.ClientConnectorError as error:
        raise _PassingError(str(error)) from None
    except TimeoutError:
        raise _PassingError("the server does not answer") from None
    except (aiohttp.ClientPayloadError, aiohttp.ClientConnectionError):
        raise _PassingError("the transfer was cut short") from None
    except (aiohttp.ClientError, ValueError) as error:  # their texts hold the whole link
        raise RefusedError(f"Cannot fetch {name} ({type(error).__name__}). Check the URL.") from None


async def _with_retries(system: Any, url: str, into: IO[bytes] | None, part: range | None) -> Answer:
    waits = list(RETRY_SECONDS)
    while True:
        try:
            return await _try_once(system, url, into, part)
        except _PassingError as error:
            if not waits:
                raise InputError(
                    f"Cannot fetch {shown_name(url)} after {len(RETRY_SECONDS) + 1} tries: {error}. "
                    "Check the URL and the network, on workers too, or try again later."
                ) from None
            await asyncio.sleep(max(waits.pop(0), error.wait))


def request(url: str, into: IO[bytes] | None = None, part: range | None = None) -> Answer:
    """Write a file, or a part of it, `into` a stream. Without a stream, only ask about the file."""
    import fsspec.asyn

    # A signature holds only for the link as it is spelled, so nothing is quoted anew.
    client = {"trust_env": True, "auto_decompress": False, "requote_redirect_url": False}
    client |= fsspec.config.conf.get("http", {}).get("client_kwargs", {})
    system = fsspec.filesystem("http", encoded=True, client_kwargs=client)
    answer: Answer = fsspec.asyn.sync(system.loop, _with_retries, system, url, into, part)
    return answer
