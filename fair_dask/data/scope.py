"""The options that say which genes and classes take part."""

import os
import reprlib
from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias

from fair_dask.checks import check_whole
from fair_dask.errors import InputError
from fair_dask.options import Options, option

GeneList: TypeAlias = str | os.PathLike[str] | Iterable[str]
"""A file, names between commas, or a collection of names."""


def _check_list(value: Any, flag: str) -> object:
    if isinstance(value, str | os.PathLike):
        return value
    is_list = isinstance(value, Iterable) and not isinstance(value, bytes | Mapping)
    if is_list and getattr(value, "ndim", 1) == 1:
        names = list(getattr(value, "values", value))
        if all(isinstance(name, str | Real) for name in names):
            return sorted(names, key=str) if isinstance(value, Set) else names
    raise InputError(f"{flag} takes a list of gene names or the path of a file, not {reprlib.repr(value)}.")


@dataclass(frozen=True)
class Scope(Options):
    genes: GeneList | None = option(
        "FILE|A,B", str, _check_list, "choose only among these genes, such as those that an assay can measure"
    )
    exclude: GeneList | None = option(
        "FILE|A,B*", str, _check_list, "never choose these genes; * matches any text"
    )
    include: GeneList | None = option(
        "FILE|A,B", str, _check_list, "fair-panel: genes that the panel must have"
    )
    min_class_size: int | None = option(
        "N", int, check_whole, "leave out the classes that have fewer samples"
    )
