"""Finding samples in a column of names, also where a tool has respelled them."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from fair_dask.readers.vocabulary import file_stem

_BREAK = re.compile(r"[-_./: ]")
_TCGA_SAMPLE = re.compile(r"tcga\.\w\w\.\w{4}\.(\d\d)")


def _plain(name: str) -> str:
    """A name without what R's make.names, a change of case or a file's folder and ending would alter."""
    stem = file_stem(name)
    stem = name if name.endswith(stem) else stem  # without a file's ending, a slash is part of the name
    return _BREAK.sub(".", re.sub(r"^X(?=\d)", "", stem)).casefold()


def tissue_code(name: str) -> int | None:
    """The sample type in a TCGA barcode: 1 to 9 are tumours, 10 to 19 normal. A patient's has none."""
    barcode = _TCGA_SAMPLE.match(_plain(name)) if "tcga" in name.casefold() else None
    return int(barcode[1]) if barcode else None


def _sole(pairs: Iterable[tuple[str, int]]) -> dict[str, int]:
    """Each name's row, or −1 if it has several."""
    rows: dict[str, int] = {}
    for name, row in pairs:
        rows[name] = -1 if name in rows else row
    return rows


class Keys:
    """A column of names. A match that is not exact is taken only if it pairs one sample with one name."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = names
        self.rows = {name: row for row, name in reversed(list(enumerate(names))) if name}

    @cached_property
    def _plain_rows(self) -> dict[str, int]:
        return _sole((_plain(name), row) for name, row in self.rows.items())

    @cached_property
    def _barcode_rows(self) -> dict[str, int]:
        """The rows of TCGA samples by the shorter forms of their barcodes: …-01 for …-01A."""
        barcodes = [(name, row) for name, row in self._plain_rows.items() if _TCGA_SAMPLE.match(name)]
        return _sole((name[:end], row) for name, row in barcodes for end in range(15, len(name)))

    def find_exactly(self, samples: Sequence[str]) -> np.ndarray:
        """The first row of each sample, or −1."""
        return np.array([self.rows.get(sample, -1) for sample in samples], np.int64)

    def find(self, samples: Sequence[str]) -> np.ndarray:
        """The same, trying other spellings for the samples that are not found as they are."""
        rows = self.find_exactly(samples)
        missing = np.flatnonzero(rows < 0).tolist()
        if not missing or len(set(rows.tolist()) - {-1}) >= len(self.rows):
            return rows
        plain = {n: _plain(samples[n]) for n in missing}
        rows[missing] = [self._plain_rows.get(name, -1) for name in plain.values()]
        if (rows < 0).all():
            rows[missing] = [self._row_of_start(name) for name in plain.values()]
        for n, name in plain.items():
            if rows[n] < 0:
                rows[n] = self._barcode_rows.get(name, -1)
        uses = Counter(rows.tolist())
        for n, name in plain.items():
            if uses[rows[n]] > 1 and not name.startswith("tcga."):  # a TCGA patient may have several samples
                rows[n] = -1
        return rows

    def _row_of_start(self, plain: str) -> int:
        """The longest name that a sample's starts with: GSM1 for GSM1_liver, or a shorter barcode."""
        ends = {mark.start() for mark in _BREAK.finditer(plain)}
        if plain.startswith("tcga."):
            ends.add(15)
        starts = (plain[:end] for end in sorted(ends, reverse=True))
        return next((self._plain_rows[s] for s in starts if s in self._plain_rows and not s.isdigit()), -1)
