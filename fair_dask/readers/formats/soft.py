"""GEO DataSets (GDS) in SOFT, whose subsets become annotations."""

from __future__ import annotations

import re
from itertools import islice

import numpy as np
import pandas as pd

from fair_dask.errors import InputError, some_of
from fair_dask.readers.detect.header import Top
from fair_dask.readers.detect.layout import Layout, annotation_names
from fair_dask.readers.detect.orientation import Orientation
from fair_dask.readers.formats.body import as_stripes
from fair_dask.readers.formats.geo import to_the_end
from fair_dask.readers.formats.table import Delimited
from fair_dask.readers.options import ReadOptions
from fair_dask.readers.text.lines import TextFile
from fair_dask.store.stripes import Stripes

_TABLE_BEGIN, _TABLE_END = "!dataset_table_begin", "!dataset_table_end"
_ENTITY = re.compile(r'[ "]*\^(DATABASE|DATASET|SERIES|PLATFORM|SAMPLE)\s*=', re.IGNORECASE)
_ACCESSION = re.compile(r"GSM\d+")


def is_soft(text: TextFile) -> bool:
    return any(_ENTITY.match(line) for _, line in islice(text.lines(), 5))


def _read_subsets(text: TextFile) -> tuple[list[dict[str, str]], int]:
    """Each subset's attributes, and the line on which the table is announced."""
    subsets: list[dict[str, str]] = []
    number = 0
    for number, line in text.lines():
        key, _, value = (part.strip() for part in line.strip(' \t",;').partition("="))
        key = key.lower()
        if key == _TABLE_BEGIN:
            return subsets, number
        if key in ("^series", "^platform", "^sample"):
            raise InputError(
                f"{text.name}, line {number}: this SOFT file holds a {key[1:]}, and not a DataSet (GDS) with "
                "one table of all samples. Download the series matrix file instead."
            )
        if key == "^subset":
            subsets.append({})
        elif key.startswith("!subset_") and subsets:
            subsets[-1][key.removeprefix("!subset_")] = value
    raise InputError(f"{text.name}, line {number}: the file ends before {_TABLE_BEGIN}. Download it again.")


def _annotations(name: str, subsets: list[dict[str, str]], samples: list[str]) -> pd.DataFrame:
    """One column for each type of subset, such as "disease state"."""
    columns: dict[str, dict[str, list[str]]] = {}
    for subset in subsets:
        column = columns.setdefault(subset.get("type", "subset"), {sample: [] for sample in samples})
        members = _ACCESSION.findall(subset.get("sample_id", ""))
        if absent := [sample for sample in members if sample not in column]:
            raise InputError(
                f"{name}: a subset lists {some_of(absent)}, which the table lacks. Download it again."
            )
        for sample in members:
            column[sample].append(subset.get("description", ""))
    cells = {kind: ["; ".join(column[sample]) for sample in samples] for kind, column in columns.items()}
    return pd.DataFrame(cells, pd.Index(samples, dtype=object), dtype=object)


def read_soft(text: TextFile, options: ReadOptions) -> Stripes:
    subsets, line = _read_subsets(text)
    table = Delimited.of(text, options, line)
    rows = [row for row in table.first_rows(line) if not row.cells[0].startswith(("!", "#"))]
    header = rows[0].padded(rows[0].extent) if len(rows) > 1 else []
    values = [index for index, name in enumerate(header) if index and _ACCESSION.fullmatch(name)]
    if not values:
        raise InputError(f"{text.name}, line {line}: no table of samples (GSM…) follows. Download it again.")
    top = Top(text.name, header, rows[1:], text.estimate_lines())
    others = annotation_names(top, sorted(set(range(1, len(header))) - set(values)), of_genes=True)
    if "gene_symbol" not in others.values():
        others = {index: "gene_symbol" if name == "IDENTIFIER" else name for index, name in others.items()}
    across = _annotations(text.name, subsets, [header[index] for index in values])
    layout = Layout(header, Orientation(True, "by the format"), 0, np.array(values), others, across)
    body = table.rows(top, layout, "GEO DataSet", asides=("!", "#"))
    return as_stripes(text.name, layout, to_the_end(body, text, _TABLE_END), options.text_dtype)
