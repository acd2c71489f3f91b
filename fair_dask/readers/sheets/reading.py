"""Sample sheets: delimited text, xlsx, Parquet, CLS, a GEO series matrix or a DataFrame."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from fair_dask.errors import InputError
from fair_dask.readers import vocabulary
from fair_dask.readers.formats.cls import Classes, is_cls, read_cls
from fair_dask.readers.formats.series import is_series_matrix, read_samples
from fair_dask.readers.names import make_unique
from fair_dask.readers.sheets.name_matching import Keys
from fair_dask.readers.text.cells import clean_all, find_separator, split_rows
from fair_dask.readers.text.lines import MAX_HEAD_BYTES, MAX_HEAD_CELLS, TextFile
from fair_dask.readers.text.streams import Stream, open_stream
from fair_dask.readers.text.workbook import is_workbook, worksheet_text
from fair_dask.store.label_frames import as_text
from fair_dask.wording import logger

_log = logger(__name__)

MAX_SHEET_ROWS = 2_000_000

_MOST_TITLES = 50


@dataclass(frozen=True, eq=False)
class Sheet:
    """A sheet as it was read. Which column names the samples is settled when it meets them."""

    name: str
    header: list[str]
    cells: np.ndarray
    """Text, shape (rows, columns)."""
    lines: Sequence[int]
    classes: Classes | None = None
    """A CLS file has these instead of cells."""

    @cached_property
    def keys(self) -> list[Keys]:
        """Each column as possible sample names."""
        return [Keys(column.tolist()) for column in self.cells.T]

    @cached_property
    def _likely_keys(self) -> list[Keys]:
        likely = [keys for keys in self.keys if len(keys.rows) > len(self.cells) / 2]
        return [*likely, Keys(self.header[1:])] if len(self.header) > len(self.cells) else likely

    def share_named(self, names: Sequence[str]) -> float:
        """The largest share of `names` that one column knows."""
        names = names[:: len(names) // 5000 + 1]
        return max((float(np.mean(keys.find(names) >= 0)) for keys in self._likely_keys), default=0)

    def lists(self, name: str) -> bool:
        return any(name in keys.rows for keys in self.keys if len(keys.rows) == len(self.cells))

    def turned(self) -> Sheet:
        """A sheet that has its samples across the top, the other way round."""
        grid = np.vstack([np.array(self.header, object), self.cells]).T
        return Sheet(self.name, list(grid[0]), grid[1:], [1] * (len(grid) - 1))

    def without_header(self) -> Sheet:
        """A sheet whose first row was a sample's. A lone column of labels is called class."""
        header = ["sample", "class"] if len(self.header) == 2 else [""] * len(self.header)
        return Sheet(
            self.name, header, np.vstack([np.array(self.header, object), self.cells]), [1, *self.lines]
        )

    @property
    def titles(self) -> list[str]:
        return make_unique([title or f"column {index + 1}" for index, title in enumerate(self.header)])


def _of_frame(frame: pd.DataFrame, name: str) -> Sheet:
    columns = [as_text(frame.index.get_level_values(level)) for level in range(frame.index.nlevels)]
    header = ["" if title is None else str(title) for title in (*frame.index.names, *frame.columns)]
    for _, column in frame.items():
        texts = as_text(column)
        columns.append(
            np.array([t.removesuffix(".0") for t in texts], object) if column.dtype.kind == "f" else texts
        )
    return Sheet(name, header, np.array(columns, object).T, range(2, len(frame) + 2))


def _extent(cells: list[str]) -> int:
    return next((n for n in range(len(cells), 0, -1) if cells[n - 1]), 0)


def _from_the_header(rows: list[tuple[int, list[str]]], width: int) -> list[tuple[int, list[str]]]:
    """The rows without titles and comments. A header that starts with # counts if no other follows."""
    first = next((n for n, (_, cells) in enumerate(rows) if not cells[0].startswith("#")), 0)
    if first and not any(map(vocabulary.could_be_annotation, filter(None, rows[first][1]))):
        number, cells = rows[first - 1]
        if len(cells) == width and vocabulary.names_rows(cells[0]) and cells[0].strip("# "):
            return [(number, [cells[0].lstrip("# "), *cells[1:]]), *rows[first:]]
    top = [row for row in rows[first : first + _MOST_TITLES] if not row[1][0].startswith("#")]
    filled = [sum(map(bool, cells)) for _, cells in top]
    for n, (_, cells) in enumerate(top[:-1]):
        is_short = len(cells) == width - 1 or not cells[0]
        next_is_header = (
            filled[n + 1] > filled[n]
            and not any(map(vocabulary.is_sample_fact, cells))
            and any(
                vocabulary.words(cell).startswith("sample")
                for cell in filter(vocabulary.names_samples, top[n + 1][1])
            )
        )
        if filled[n] >= max(2 - is_short, min(max(filled), 2 * filled[n + 1]) / 2) and not next_is_header:
            return rows[rows.index(top[n]) :]
    return rows[first:]


def _check_size(name: str, n_rows: int, n_columns: int, n_bytes: int = 0) -> None:
    if n_rows > MAX_SHEET_ROWS or n_rows * n_columns > MAX_HEAD_CELLS or n_bytes > MAX_HEAD_BYTES:
        raise InputError(
            f"{name} is past the limit for a sample sheet: {MAX_SHEET_ROWS:,} rows, {MAX_HEAD_CELLS:,} cells "
            f"or {MAX_HEAD_BYTES >> 20} MiB. Check that it is the right file, and keep only what is needed."
        )


def _of_parquet(stream: Stream) -> Sheet:
    import pyarrow.parquet as pq

    try:
        about = pq.read_metadata(stream.raw)
        n_bytes = sum(about.row_group(n).total_byte_size for n in range(about.num_row_groups))
        _check_size(stream.name, about.num_rows, about.num_columns, n_bytes)
        return _of_frame(pd.read_parquet(stream.raw), stream.name)
    except InputError:
        raise
    except (ValueError, OSError) as error:
        raise InputError(f"{stream.name} is not a sound Parquet file ({error}). Write it again.") from error


def _of_text(text: TextFile, separator: str | None = None) -> Sheet:
    lines = list(islice(text.lines(), MAX_SHEET_ROWS + 1))
    _check_size(text.name, len(lines), 1)
    separator = separator or find_separator([line for _, line in lines[:200]], numeric=False)
    widths = Counter(len(cells) for _, cells in split_rows(iter(lines[::-1][:1000]), separator, text.name))
    width = max(widths, key=lambda n: (widths[n], n), default=0)
    split = split_rows(iter(lines), separator, text.name, 0 if separator == " " else width, roomy=True)
    rows = _from_the_header([(number, clean_all(cells)) for number, cells in split], width)
    if len(rows) < 2:
        raise InputError(
            f"{text.name} lists no samples. A sheet has a header, and then a row for each sample."
        )
    header = rows[0][1]
    rows = [
        (number, cells) for number, cells in rows[1:] if not (cells[0].startswith("#") and _extent(cells) < 2)
    ]
    longer = np.mean([_extent(cells) > _extent(header) for _, cells in rows] or [False])
    if len(header) == width - 1 and longer > 0.5:  # as R's write.table leaves it
        header = ["", *header]
    width = _extent(header) if longer == 0 else len(header)
    for number, cells in rows:
        if _extent(cells) > width:
            raise InputError(
                f"{text.name}, line {number}: {len(cells)} cells, but the header has {width}. Mend the row; "
                "a cell that holds the separator needs quotes."
            )
    if short := [number for number, cells in rows if len(cells) < _extent(header)]:
        _log.warning(
            f"{text.name}, line {short[0]}: {len(short):,} row(s) lack cells, which are taken to be the last "
            "ones."
        )
    _check_size(text.name, len(rows), width)
    grid = np.array([[*cells, *[""] * width][:width] for _, cells in rows], object).reshape(len(rows), width)
    return Sheet(text.name, header[:width], grid, [number for number, _ in rows])


def read_sheet(source: Any, encoding: str | None = None) -> Sheet:
    """Read a sample sheet from a path, a URL, a DataFrame or a Series."""
    if isinstance(source, pd.Series):
        source = source.to_frame("class" if source.name is None else source.name)
    if isinstance(source, pd.DataFrame):
        return _of_frame(source, "the sample sheet")
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A sample sheet is a file or a DataFrame, not {type(source).__name__}.")
    name = os.fspath(source)
    with ExitStack() as closing:
        stream = open_stream(name, closing)
        if is_workbook(stream):
            return _of_text(worksheet_text(stream, None, closing), "\t")
        if stream.is_parquet:
            return _of_parquet(stream)
        text = TextFile(stream, encoding)
        if is_series_matrix(text):
            return _of_frame(read_samples(text)[0].rename_axis("geo_accession"), name)
        if is_cls(text):
            return Sheet(name, [], np.empty((0, 0), object), [], read_cls(text))
        return _of_text(text)
