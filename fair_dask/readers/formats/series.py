"""What a GEO series matrix says of its samples, above its table."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice

import pandas as pd

from fair_dask.errors import InputError
from fair_dask.readers.text.cells import clean, split_raw
from fair_dask.readers.text.lines import TextFile

TABLE_BEGIN, TABLE_END = "!series_matrix_table_begin", "!series_matrix_table_end"

_KEPT = ("title", "source_name", "organism", "description", "platform_id", "molecule")


def is_series_matrix(text: TextFile) -> bool:
    starts = ("!Series_", "!Sample_", TABLE_BEGIN)
    return any(line.lstrip(' "').startswith(starts) for _, line in islice(text.lines(), 5))


def _characteristics(field: str, cells: list[str]) -> Iterator[tuple[str, int, str]]:
    """GEO packs each sample's "key: value" pairs upwards, so one row may hold several keys."""
    for sample, cell in enumerate(cells):
        key, colon, value = cell.partition(":")
        channel = " ch2" if field.endswith("_ch2") else ""
        if cell:
            yield (
                (key.strip() + channel, sample, value.strip())
                if colon and key.strip()
                else (field, sample, cell)
            )


def read_samples(text: TextFile) -> tuple[pd.DataFrame, int]:
    """The samples' annotations by accession, and the line on which the table is announced."""
    rows = []
    for number, line in text.lines():
        if line.lstrip(' "').startswith(TABLE_BEGIN):
            break
        if line.lstrip(' "').startswith("!Sample_"):
            separator = next((mark for mark in line if mark in "\t,;"), "\t")
            field, *cells = map(clean, split_raw(line, separator))
            rows.append((number, field.removeprefix("!Sample_"), cells))
    else:
        raise InputError(
            f"{text.name}, line {number}: the file ends before {TABLE_BEGIN}. Download it again."
        )
    names = [name for _, field, cells in rows if field == "geo_accession" for name in cells if name]
    columns: dict[str, list[str]] = {}
    for line_number, field, cells in rows if names else []:
        if len(cells) < len(names) or any(cells[len(names) :]):
            raise InputError(
                f"{text.name}, line {line_number}: not one cell for each of {len(names):,} samples. Mend the "
                "row."
            )
        if field.startswith("characteristics"):
            facts = list(_characteristics(field, cells))
        else:
            kept = field.removesuffix("_ch1").removesuffix("_ch2") in _KEPT
            facts = [(field.removesuffix("_ch1"), n, cell) for n, cell in enumerate(cells) if cell and kept]
        for key, sample, value in facts:
            column = columns.setdefault(key, [""] * len(names))
            column[sample] = f"{column[sample]}; {value}" if column[sample] else value
    return pd.DataFrame(columns, pd.Index(names, dtype=object), dtype=object), number
