"""GEO series matrix files."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fair_dask.errors import InputError
from fair_dask.readers.detect.header import Top
from fair_dask.readers.detect.layout import Layout
from fair_dask.readers.detect.orientation import Orientation
from fair_dask.readers.formats.body import Rows, as_stripes
from fair_dask.readers.formats.series import TABLE_END, read_samples
from fair_dask.readers.formats.table import Delimited
from fair_dask.readers.options import ReadOptions
from fair_dask.readers.text.lines import TextFile
from fair_dask.store.stripes import Stripes


def to_the_end(rows: Iterator[Rows], text: TextFile, last_line: str) -> Iterator[Rows]:
    """The rows of a table that must be followed by `last_line`."""
    yield from rows
    if last_line.encode() not in text.last_block.data.lower():
        raise InputError(
            f"{text.name}, line {text.estimate_lines()}: the file ends without {last_line}, so it is cut "
            "short. Download it again."
        )


def read_geo(text: TextFile, options: ReadOptions) -> Stripes:
    samples, line = read_samples(text)
    table = Delimited.of(text, options, line)
    rows = [row for row in table.first_rows(line) if not row.cells[0].startswith("!")]
    if len(rows) < 2 or rows[0].extent < 2:
        raise InputError(
            f"{text.name} describes samples but holds no values, as is usual for sequencing. Read the "
            "series' supplementary table, and give this file as its --sample-sheet."
        )
    top = Top(text.name, rows[0].padded(rows[0].extent), rows[1:], text.estimate_lines())
    values = np.arange(1, len(top.header))
    across = samples[~samples.index.duplicated()].reindex(top.header[1:], fill_value="")
    layout = Layout(top.header, Orientation(True, "by the format"), 0, values, {}, across)
    body = table.rows(top, layout, "GEO series matrix", asides=("!", "#"))
    return as_stripes(text.name, layout, to_the_end(body, text, TABLE_END), options.text_dtype)
