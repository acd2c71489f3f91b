"""CSV files that a spreadsheet may open: names stay text, and never run as formulas."""

import re
from pathlib import Path

import pandas as pd

_FORMULA = re.compile(r"'*(?:\s*(?:[=@＝＠]|[+\-＋－](?!\d*\.?\d*$))|[\t\r])")
"""Also behind apostrophes, so that a name's own apostrophe is not taken for ours."""


def as_cell(text: str) -> str:
    """The text, behind an apostrophe if a spreadsheet would take it for a formula.

    >>> [as_cell(text) for text in ("TP53", "=1+1", "-1", "-2+3")]
    ['TP53', "'=1+1", '-1', "'-2+3"]
    """
    return f"'{text}" if _FORMULA.match(text) else text


def from_cell(cell: str) -> str:
    """Undo `as_cell`.

    >>> [from_cell(as_cell(text)) for text in ("-ve", "'-ve", "'t Hart")]
    ['-ve', "'-ve", "'t Hart"]
    """
    return cell.removeprefix("'") if _FORMULA.match(cell) else cell


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write the columns, not the index, as UTF-8 with every digit of each number."""
    safe = table.rename(columns=lambda name: as_cell(str(name)))
    for name in safe.columns:
        if not pd.api.types.is_numeric_dtype(safe[name]):
            safe[name] = safe[name].map(lambda value: as_cell(str(value)), na_action="ignore")
    safe.to_csv(path, index=False, encoding="utf-8", lineterminator="\n")
