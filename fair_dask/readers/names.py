"""Names as text. Repeated genes get a suffix, and repeated samples are refused."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from fair_dask.errors import InputError, some_of
from fair_dask.store.label_frames import as_text
from fair_dask.wording import logger

_log = logger(__name__)


def make_unique(names: Sequence[str]) -> list[str]:
    """Number the later copies of each name, never making a name that is there already.

    >>> make_unique(["a", "a", "a#2", "a"])
    ['a', 'a#3', 'a#2', 'a#4']
    """
    taken = set(names)
    copies: dict[str, int] = {}
    unique = []
    for name in names:
        number = copies.get(name, 0) + 1
        while number > 1 and f"{name}#{number}" in taken:
            number += 1
        copies[name] = number
        unique.append(name if number == 1 else f"{name}#{number}")
    return unique


def in_any_case(wanted: str, names: Sequence[str]) -> str | None:
    """The name as it is, or else the only one that differs from it in case alone.

    >>> in_any_case("class", ["id", "Class"]), in_any_case("class", ["CLASS", "Class"])
    ('Class', None)
    """
    if wanted in names:
        return wanted
    alike = [name for name in names if name.casefold() == wanted.casefold()]
    return alike[0] if len(alike) == 1 else None


def annotation_text(values: np.ndarray | pd.Series) -> np.ndarray:
    """Text in which the class 1.0 of one table is the class 1 of another."""
    texts = as_text(values)
    if values.dtype.kind != "f":
        return texts
    return np.array([text.removesuffix(".0") for text in texts], object)


def repeated(names: pd.Index) -> list[str]:
    return [] if names.is_unique else list(names[names.duplicated()].unique())


def with_unique_genes(genes: pd.DataFrame, where: str) -> pd.DataFrame:
    if not (repeats := repeated(genes.index)):
        return genes
    _log.warning(
        f"{where}: {len(repeats):,} gene name(s) are repeated ({some_of(repeats, 3)}). All copies are kept, "
        "the later ones as NAME#2 and so on; --duplicate-genes merges them by their mean, sum or max."
    )
    return genes.set_axis(pd.Index(make_unique(list(genes.index)), dtype=object))


def refuse_repeated_samples(samples: pd.DataFrame, where: str) -> None:
    if repeats := repeated(samples.index):
        raise InputError(
            f"{where}: the sample name(s) {some_of(repeats, 5)} are repeated. Give each sample a name of its "
            "own. If these are genes, give --genes-in; if a sample has several columns, --value-columns."
        )
