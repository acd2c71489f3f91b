"""Annotation values as text, and which of them mean "no label"."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

MISSING_LABELS = frozenset(
    {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "[not available]", "[not applicable]", "--", "?", "."}
)
"""Compared without case. "None" and "-" are absent because they are real classes in many studies."""


def label_text(value: object) -> str:
    """A value as a label: 1.0 is "1", and stray spaces do not count."""
    if isinstance(value, bytes):
        value = value.decode(errors="backslashreplace")
    if isinstance(value, float | np.floating) and float(value).is_integer():
        value = int(value)
    return " ".join(str(value).split())


def factorize_text(values: ArrayLike) -> tuple[np.ndarray, list[str]]:
    """Codes into the sorted distinct texts of an annotation, with -1 where the value itself is missing."""
    codes, distinct = pd.factorize(np.asarray(values))
    texts, merged = np.unique(
        np.array([label_text(value) for value in distinct], object), return_inverse=True
    )
    return np.append(merged, -1)[codes], texts.tolist()


def factorize_labels(values: ArrayLike) -> tuple[np.ndarray, list[str]]:
    """Codes into the sorted distinct labels of an annotation, with -1 for an unlabelled sample.

    >>> factorize_labels(["b", "NA", " a", "b "])
    (array([ 1, -1,  0,  1]), ['a', 'b'])
    """
    codes, texts = factorize_text(values)
    real = np.array([text.casefold() not in MISSING_LABELS for text in texts], bool)
    renumbered = np.append(np.where(real, np.cumsum(real) - 1, -1), -1)
    return renumbered[codes], [text for text, keep in zip(texts, real, strict=True) if keep]
