"""Several rows of a sheet for one sample, such as one for each lane or file of reads."""

from collections.abc import Mapping

import numpy as np

from fair_dask.errors import InputError, some_of
from fair_dask.readers import vocabulary
from fair_dask.readers.sample_sheet import Sheet
from fair_dask.wording import logger

_log = logger(__name__)


def _disagreement(sheet: Sheet, column: int, rows_of: Mapping[str, list[int]]) -> str | None:
    """The first place where two rows of a sample differ. An empty cell differs from nothing."""
    cells = sheet.cells[:, column]
    for sample, rows in rows_of.items():
        filled = [row for row in rows if cells[row]]
        other = next((row for row in filled if cells[row] != cells[filled[0]]), None)
        if other is not None:
            return (
                f"lines {sheet.lines[filled[0]]} and {sheet.lines[other]} give the sample {sample!r} both "
                f"{cells[filled[0]][:60]!r} and {cells[other][:60]!r} as its {sheet.titles[column]!r}"
            )
    return None


def _is_class(title: str) -> bool:
    return vocabulary.is_label(title) and not vocabulary.plain_words(title).startswith("batch")


def agreed_columns(sheet: Sheet, columns: list[int], rows_of: Mapping[str, list[int]]) -> list[int]:
    """Those of the columns in which no sample's rows differ. A difference in a class is refused."""
    places = {column: place for column in columns if (place := _disagreement(sheet, column, rows_of))}
    if not places:
        return columns
    titles = sheet.titles
    agreed = [column for column in columns if column not in places]
    classes = [column for column in places if _is_class(titles[column])]
    if classes or not agreed:
        place = places[(classes or columns)[0]]
        raise InputError(f"{sheet.name}: {place}. Correct or remove a row, or give another --sheet-key.")
    # A column with few values is the likeliest to be a label, and so the one to show.
    shown = min(places, key=lambda column: len(sheet.keys[column].rows))
    _log.warning(
        f"{sheet.name}: left out {some_of([titles[column] for column in places], 20)}, in which the rows of "
        f"one sample differ: {places[shown]}."
    )
    return agreed


def merged_cells(cells: np.ndarray, rows_of: Mapping[str, list[int]]) -> np.ndarray:
    """A column in which a sample's first row holds what any of its rows does."""
    merged = cells.copy()
    for rows in rows_of.values():
        merged[rows[0]] = next(filter(None, cells[rows]), "")
    return merged
