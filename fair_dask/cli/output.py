"""Printing results: tables for people, and one JSON object for programs."""

import argparse
import json
import math
from collections.abc import Sequence
from typing import Any


def add_output_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--overwrite", action="store_true", help="replace the output once the new one is complete"
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object instead of text")


def _finite(value: Any) -> Any:
    """JSON has no NaN."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(record: dict[str, Any]) -> None:
    print(json.dumps(_finite(record), allow_nan=False))


def printable(text: object) -> str:
    """Names cannot move the cursor or break a line."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in str(text))


def short(name: str, width: int = 24) -> str:
    """Classes often differ only at one end of a long name."""
    return name if len(name) <= width else f"{name[: width // 2 - 1]}...{name[2 - width // 2 :]}"


def figure(value: float, form: str) -> str:
    return "-" if math.isnan(value) else format(value, form)


def print_table(
    header: Sequence[str], rows: Sequence[Sequence[object]], *, left: Sequence[int] = (0,)
) -> None:
    """Columns are aligned right, but for those in `left`."""
    lines = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        cells = (
            c.ljust(w) if at in left else c.rjust(w)
            for at, (c, w) in enumerate(zip(line, widths, strict=True))
        )
        print("  " + "  ".join(cells).rstrip())
