"""Someone else's Zarr on a web server, as a store for zarr-python."""

import asyncio
from typing import Any

from fsspec.asyn import AsyncFileSystem
from zarr.storage import FsspecStore

from fair_dask.errors import InputError
from fair_dask.files.web import WebFolder

_ROOT = "root"


class _WebFiles(AsyncFileSystem):
    cachable = False

    def __init__(self, place: WebFolder, **options: Any) -> None:
        super().__init__(**options)
        self.place = place

    def _content(self, key: str, part: slice) -> bytes | None:
        if part == slice(None):
            return self.place.get(key)
        if (version := self.place.version(key)) is None:
            return None
        wanted = range(version[0] or self.place.size(key))[part]
        return self.place.read(wanted, key) if wanted else b""

    async def _cat_file(self, path: str, start: int | None = None, end: int | None = None, **_: Any) -> bytes:
        key = path.removeprefix(f"{_ROOT}/")
        content = await asyncio.to_thread(self._content, key, slice(start, end))
        if content is None:
            raise FileNotFoundError(key)
        return content

    async def _ls(self, path: str, detail: bool = True, **_: Any) -> list[str]:
        raise InputError(
            f"{self.place.address} is Zarr without consolidated metadata, which a web server cannot list. "
            "Add it with zarr.consolidate_metadata, or download the folder."
        )


def web_store(place: WebFolder) -> FsspecStore:
    return FsspecStore(_WebFiles(place, asynchronous=True), read_only=True, path=_ROOT)
