"""CLS files, which give classes to a matrix's samples by position."""

from __future__ import annotations

import re
from dataclasses import dataclass
from itertools import islice

from fair_dask.errors import InputError, some_of
from fair_dask.readers.text.lines import TextFile

_SIZES = re.compile(r"\s*(\d{1,15})[\s,;]+(\d{1,15})[\s,;]+1[\s,;]*")


@dataclass(frozen=True)
class Classes:
    file: str
    line: int
    names: list[str]
    labels: list[str]

    def of(self, n_samples: int, codes: str | None) -> list[str]:
        """Each sample's class.

        A numeric label is an index into the names for some programs, while GSEA gives the names to the
        labels in the order in which those first appear. Where that matters, the user must say.
        """
        if len(self.labels) != n_samples:
            raise InputError(
                f"{self.file}, line {self.line}: {len(self.labels):,} labels for {n_samples:,} samples. "
                "A CLS file goes by position, so it must be the one made for this matrix."
            )
        seen = list(dict.fromkeys(self.labels))
        if not self.names or set(seen) <= set(self.names):
            return self.labels
        readings = {"order": dict(zip(seen, self.names, strict=True))} if len(seen) == len(self.names) else {}
        for first in (1, 0):
            indexed = {str(first + n): name for n, name in enumerate(self.names)}
            if set(seen) <= set(indexed):
                readings["index"] = indexed
        if any(label in self.names and readings.get("order", {}).get(label) != label for label in seen):
            readings = {}
        if not readings:
            raise InputError(
                f"{self.file}, line {self.line}: the labels {some_of(seen)} do not fit the classes "
                f"{some_of(self.names)}. Mend one or the other."
            )
        if codes in readings:
            readings = {codes: readings[codes]}
        if len({tuple(reading[label] for label in seen) for reading in readings.values()}) > 1:
            first_class = {how: reading[seen[0]] for how, reading in readings.items()}
            raise InputError(
                f"{self.file}, line {self.line}: programs disagree on what these codes mean. Give "
                f"--cls-codes index if {seen[0]} is {first_class['index']!r} (codes count through the "
                f"names), or --cls-codes order if it is {first_class['order']!r} (the first code used is the "
                "first name, as in GSEA)."
            )
        reading = next(iter(readings.values()))
        return [reading[label] for label in self.labels]


def is_cls(text: TextFile) -> bool:
    lines = list(islice((line for _, line in text.lines() if line.strip()), 4))
    if lines[0].strip().lower() == "#numeric":
        return True
    is_named = len(lines) > 1 and lines[1].lstrip(' "').startswith("#")
    return bool(_SIZES.fullmatch(lines[0])) and (is_named or len(lines) <= 2 or text.name.endswith(".cls"))


def _split(line: str, count: int) -> list[str]:
    """Words, or cells between tabs or commas if that gives the expected number."""
    for mark in "\t,;":
        cells = [cell.strip(' "') for cell in line.split(mark) if cell.strip(' "')]
        if len(cells) == count:
            return cells
    return [word.strip('"') for word in line.strip(" \t,;").split()]


def read_cls(text: TextFile) -> Classes:
    (first, top), *lines = [(number, line) for number, line in text.lines() if line.strip(" \t,;")]
    sizes = _SIZES.fullmatch(top)
    if sizes is None:
        raise InputError(f"{text.name} is a continuous CLS file. Give one that has classes.")
    n_samples, n_classes = map(int, sizes.groups())
    names: list[str] = []
    if lines and lines[0][1].lstrip(' "').startswith("#"):
        number, line = lines.pop(0)
        names = _split(line.lstrip(' "#'), n_classes)
        if len(names) != n_classes:
            raise InputError(
                f"{text.name}, line {number}: {len(names)} class names, but line {first} declares "
                f"{n_classes}. Mend the one that is wrong."
            )
    labels = [label for _, line in lines for label in _split(line, n_samples)]
    last = lines[-1][0] if lines else first
    if len(labels) != n_samples:
        raise InputError(
            f"{text.name}, line {last}: {len(labels):,} labels, but line {first} declares {n_samples:,}. "
            "Mend the one that is wrong."
        )
    return Classes(text.name, last, names, labels)
