"""Noticing that files have changed since they were opened."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache

from fair_dask.errors import DamagedDataError
from fair_dask.files.folders import FileVersion, Folder, RemoteFolder
from fair_dask.files.web import WebFolder

_FILES_LISTED_PER_REQUEST = 100  # in about the time that it takes to ask for one


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode(errors="backslashreplace")).hexdigest()[:32]


def changed(where: str) -> DamagedDataError:
    return DamagedDataError(
        f"{where} has changed since it was opened: it was rewritten, appended to, replaced or removed. "
        "Open it again, or run the command again, once nothing is writing to it."
    )


@contextmanager
def unchanged(where: str, version: Callable[[], object]) -> Iterator[None]:
    """Raise if `version()` changes during the block. That replaces any error which the change has caused."""
    before = version()
    try:
        yield
    except Exception as error:
        if version() != before:
            raise changed(where) from error
        raise
    if version() != before:
        raise changed(where)


@dataclass(frozen=True)
class Snapshot:
    """The state of the files at or under `key`, small enough to travel with every task."""

    place: Folder
    key: str
    digest: str

    @classmethod
    def of(cls, place: Folder, key: str) -> Snapshot:
        return cls(place, key, _digest_of(place, key, place.versions(key)))

    def check(self) -> dict[str, FileVersion]:
        """Raise if any file has changed, and else give the version of each."""
        versions = self.place.versions(self.key)
        if _digest_of(self.place, self.key, versions) != self.digest:
            raise changed(self.place.address)
        return versions

    def check_files(self, keys: list[str]) -> None:
        """Raise if one of these files has changed, appeared or gone."""
        if isinstance(self.place, WebFolder):  # only the metadata's versions are known
            self.check()
            return
        known = _listed_once(self)
        is_remote = isinstance(self.place, RemoteFolder)
        listing_is_faster = is_remote and len(keys) * _FILES_LISTED_PER_REQUEST > len(known)
        if listing_is_faster or any(self.place.version(key) != known.get(key) for key in keys):
            self.check()


_listed_once = lru_cache(maxsize=32)(Snapshot.check)


def _digest_of(place: Folder, key: str, versions: dict[str, FileVersion]) -> str:
    address = place.link if isinstance(place, WebFolder) else place.address  # a query may choose the file
    return digest(address, key, sorted(versions.items()))
