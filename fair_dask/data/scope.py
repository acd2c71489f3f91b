"""The options that say which genes and classes take part."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

from fair_dask.checks import check_whole
from fair_dask.errors import InputError
from fair_dask.options import Options, option

GeneList: TypeAlias = str | os.PathLike[str] | Iterable[str]
"""A file, names between commas, or a collection of names."""


def _check_list(value: object, flag: str) -> object:
    if isinstance(value, str | os.PathLike):
        return value
    if (
        isinstance(value, bytes | Mapping)
        or not isinstance(value, Iterable)
        or getattr(value, "ndim", 1) != 1
    ):
        raise InputError(
            f"{flag} takes a list of gene names or the path of a file, not {type(value).__name__}."
        )
    if isinstance(value, set | frozenset):
        return sorted(value, key=str)
    return value.tolist() if hasattr(value, "tolist") else list(getattr(value, "values", value))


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
