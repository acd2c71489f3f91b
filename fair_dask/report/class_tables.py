"""What pages, displays and the terminal say of the classes."""

from collections.abc import Sequence

import pandas as pd

from fair_dask.report.tables import Formats, versus

MOST_NAMED = 8
"""A sentence names up to this many classes."""
CLASS_FORMATS: Formats = {
    **dict.fromkeys(("recall", "precision", "share of the class"), ".1%"),
    **dict.fromkeys(("samples", "tests"), ",.0f"),
    "F1": ".2f",
}
MEASURES = (
    "Recall is the share of a class that was recognised, and precision the share of the calls for it that "
    "were right. F1 is their harmonic mean, and macro F1 is its mean over the classes."
)


def class_sizes(classes: Sequence[str], sizes: Sequence[int]) -> str:
    """Each class with its number of samples, or else the range of those.

    >>> class_sizes("ab", [3, 4]), class_sizes("abcdefghi", range(2, 11))
    ('a (3), b (4)', '9 classes of 2 to 10 samples')
    """
    if len(classes) <= MOST_NAMED:
        return ", ".join(f"{name} ({size:,})" for name, size in zip(classes, sizes, strict=True))
    reach = f"{min(sizes):,}" if min(sizes) == max(sizes) else f"{min(sizes):,} to {max(sizes):,}"
    return f"{versus(classes)} of {reach} samples"


def sizes_sentence(classes: Sequence[str], sizes: Sequence[int]) -> str:
    opening = "Classes and their samples: " if len(classes) <= MOST_NAMED else "There are "
    return f"{opening}{class_sizes(classes, sizes)}."


def hardest_first(table: pd.DataFrame, unit: str) -> pd.DataFrame:
    """A `class_table` with a reader's headings, from the lowest F1 up. `unit` is what it counts."""
    ordered = table.sort_values("f1", kind="stable").reset_index()
    return ordered.rename(columns={"count": unit, "f1": "F1"})


def headed_pairs(table: pd.DataFrame, unit: str) -> pd.DataFrame:
    """A `pair_table` with a reader's headings."""
    return table.rename(
        columns={"mistaken_for": "mistaken for", "count": unit, "share": "share of the class"}
    )
