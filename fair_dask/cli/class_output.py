"""How the commands print results for more than two classes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from fair_dask.cli.output import figure, print_table, short

if TYPE_CHECKING:
    import pandas as pd

_SHOWN_CLASSES, _SHOWN_PAIRS = 10, 5


def class_records(classes: pd.DataFrame, pairs: pd.DataFrame) -> dict[str, Any]:
    """For --json, from a `class_table` and a `pair_table`."""
    from fair_dask.measures.by_class import macro_f1

    return {
        "macro_f1": macro_f1(classes),
        "by_class": classes.reset_index().to_dict("records"),
        "confused_pairs": pairs.to_dict("records"),
    }


def print_classes(classes: pd.DataFrame, pairs: pd.DataFrame, origin: str, unit: str = "samples") -> None:
    """The hardest classes and the commonest mistakes. `origin` says which predictions were counted."""
    from fair_dask.measures.by_class import macro_f1

    part = f" The {_SHOWN_CLASSES} hardest of {len(classes):,}:" if len(classes) > _SHOWN_CLASSES else ""
    print(f"By class, {origin}: macro F1 {macro_f1(classes):.2f}.{part}\n")
    rows = [
        [
            short(str(name), 40),
            f"{row['count']:,.0f}",
            figure(row["recall"], ".1%"),
            figure(row["precision"], ".1%"),
            figure(row["f1"], ".2f"),
        ]
        for name, row in classes.sort_values("f1", kind="stable").head(_SHOWN_CLASSES).iterrows()
    ]
    print_table(["class", unit, "recall", "precision", "F1"], rows)
    rows = [
        [
            short(row["class"], 40),
            short(row["mistaken_for"], 40),
            f"{row['count']:,.0f}",
            f"{row['share']:.1%}",
        ]
        for _, row in pairs.head(_SHOWN_PAIRS).iterrows()
    ]
    if rows:
        print()
        print_table(["most confused", "mistaken for", unit, "of the class"], rows, left=(0, 1))
