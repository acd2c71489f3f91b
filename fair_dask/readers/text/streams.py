"""A path or URL as a stream of bytes, whatever it is compressed with."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import pyarrow as pa

from fair_dask.errors import InputError, some_of
from fair_dask.files.folders import folder_at, is_url
from fair_dask.files.versions import unchanged

DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
"""What the decompressors raise for a cut or corrupt file."""

_COMPRESSIONS = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9](1AY&SY|\x17rE8P)", bz2.open),
    "xz": (rb"\xfd7zXZ\x00", lzma.open),
    "zstd": (rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", lambda raw: pa.CompressedInputStream(raw, "zstd")),
}
_START_BYTES = 1024
_MOST_LAYERS = 3


@dataclass(frozen=True)
class Stream:
    """An open file, decompressed."""

    name: str
    start: bytes
    """The first bytes, which `rest` has already passed."""
    rest: IO[bytes]
    raw: IO[bytes]
    """The file as it is stored."""
    size: int | None
    compression: tuple[str, ...] = ()

    @property
    def is_parquet(self) -> bool:
        return re.match(rb"PAR1[\0-\x08\x0e-\x1f]", self.start) is not None and not self.compression


class _Rejoined(io.RawIOBase):
    """A stream with its first bytes put back, so that pipes can be read too."""

    def __init__(self, start: bytes, rest: IO[bytes]) -> None:
        self._start = start
        self._rest = rest

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1, /) -> bytes:
        if size < 0:
            return self.read(len(self._start)) + self._rest.read()
        data, self._start = self._start[:size], self._start[size:]
        return data + self._rest.read(size - len(data))


def list_folder(name: str) -> list[str] | None:
    """The names in a folder, or None if it is no folder."""
    if not is_url(name):
        path = Path(name).expanduser()
        return sorted(file.name for file in path.iterdir()) if path.is_dir() else None
    import fsspec

    system, address = fsspec.core.url_to_fs(name)
    if system.isfile(address) or not system.isdir(address):
        return None
    return sorted(file.rstrip("/").rsplit("/", 1)[-1] for file in system.ls(address, detail=False))


def _open_raw(name: str, closing: ExitStack) -> tuple[IO[bytes], int | None]:
    try:
        if is_url(name):
            import fsspec

            remote = closing.enter_context(fsspec.open(name, "rb"))
            return remote, getattr(remote, "size", None)
        path = Path(name).expanduser()
        return closing.enter_context(path.open("rb")), path.stat().st_size if path.is_file() else None
    except FileNotFoundError:
        raise InputError(f"{name} does not exist. Check the path.") from None
    except IsADirectoryError:
        raise InputError(f"{name} is a folder. Name a file in it.") from None
    except (ImportError, ValueError) as error:
        raise InputError(f"{name} cannot be opened: {error}") from error


def _only_member(archive: zipfile.ZipFile, name: str) -> IO[bytes]:
    members = [
        member.filename
        for member in archive.infolist()
        if not member.is_dir() and not re.search(r"(^|/)(__MACOSX/|\.[^./])", member.filename)
    ]
    if "mimetype" in members or "xl/workbook.bin" in members:
        raise InputError(f"{name} is a kind of workbook that cannot be read. Save it as .xlsx or .csv.")
    if len(members) != 1:
        listed = f" ({some_of(members, 4)})" if members else ""
        raise InputError(f"{name} holds {len(members)} files{listed}. Unpack it, and name those to read.")
    try:
        return archive.open(members[0])
    except (RuntimeError, NotImplementedError) as error:
        raise InputError(f"{name} cannot be unpacked here ({error}). Unpack it first.") from error


def open_stream(name: str, closing: ExitStack) -> Stream:
    """Open a file and undo its compression. A workbook, though it is a zip file, is left as it is.

    `closing` raises when it ends if the file has changed meanwhile.
    """
    if not name.startswith(("http://", "https://")):  # a web server may tag each answer differently
        closing.enter_context(unchanged(name, folder_at(name).version))
    raw, size = _open_raw(name, closing)
    rest = raw
    layers = []
    try:
        start = raw.read(_START_BYTES)
        if start.startswith(b"PK\x03\x04"):
            archive = closing.enter_context(zipfile.ZipFile(raw))
            if "xl/workbook.xml" not in archive.namelist():
                rest = closing.enter_context(_only_member(archive, name))
                layers.append("zip")
                start = rest.read(_START_BYTES)
        for _ in range(_MOST_LAYERS):
            for kind, (magic, opener) in _COMPRESSIONS.items():
                if re.match(magic, start):
                    rest = closing.enter_context(opener(_Rejoined(start, rest)))  # type: ignore[operator]
                    layers.append(kind)
                    start = rest.read(_START_BYTES)
    except DAMAGE as error:
        raise damaged(name, 1, error) from error
    return Stream(name, start, rest, raw, size, tuple(layers))


def damaged(name: str, line: int, error: Exception) -> InputError:
    return InputError(
        f"{name}, line {line}: the file is cut short or damaged here or soon after ({error}). "
        "Copy or download it again."
    )
