"""How to read a file: what the user settled, and what else is known about its names."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from fair_dask.errors import InputError, some_of
from fair_dask.readers.sheets.reading import Sheet

_DTYPES = ("float32", "float64", np.float32, np.float64, float)
_CHOICES = {
    "genes_in": ("rows", "columns"),
    "decimal": ("point", "comma"),
    "duplicate_genes": ("keep", "mean", "sum", "max"),
    "cls_codes": ("index", "order"),
}


@dataclass(frozen=True)
class ReadOptions:
    """The keywords of `open_dataset`. None means "work it out from the content"."""

    sample_sheet: Sheet | None = None
    sheet_key: str | None = None
    cls_codes: Literal["index", "order"] | None = None
    genes_in: Literal["rows", "columns"] | None = None
    dtype: Any = None
    duplicate_genes: Literal["keep", "mean", "sum", "max"] = "keep"
    input_format: str | None = None
    separator: str | None = None
    decimal: Literal["point", "comma"] | None = None
    encoding: str | None = None
    header_line: int | None = None
    name_column: str | None = None
    annotation_columns: str | Sequence[str] = ()
    value_columns: str | Sequence[str] = ()
    worksheet: str | None = None
    layer: str | None = None
    variable: str | None = None
    known_genes: Collection[str] | None = None

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in (None, *choices):
                raise InputError(f"{name} is {getattr(self, name)!r}. Choose one of {some_of(choices)}.")
        if self.dtype is not None and not any(self.dtype == known for known in _DTYPES):
            raise InputError(f"dtype is {self.dtype!r}. Choose float32 or float64.")
        if self.header_line is not None and self.header_line < 0:
            raise InputError("--header-line counts from 1. Give 0 for a table that has no header.")

    @property
    def text_dtype(self) -> np.dtype[Any]:
        """The precision in which numbers from text are kept."""
        return np.dtype(np.float64 if self.dtype is None else self.dtype)
