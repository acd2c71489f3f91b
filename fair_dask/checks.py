"""Checks of the kind of an option's value."""

from __future__ import annotations

from collections.abc import Set
from numbers import Integral, Real
from typing import Any

import numpy as np

from fair_dask.errors import InputError


def check_switch(value: object, flag: str) -> None:
    """Refuse what only happens to count as true, such as "no"."""
    if value is not None and not (isinstance(value, Integral | np.bool_) and value in (0, 1)):
        raise InputError(f"{flag} must be True or False, not {value!r}.")


def is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def as_numbers(values: Any) -> tuple[float, ...]:
    """The numbers of a list, tuple or array. Anything else, which has names or no order, gives none."""
    if isinstance(values, str | bytes | Set) or hasattr(values, "keys"):
        return ()
    try:
        return tuple(float(value) for value in values)
    except (TypeError, ValueError):
        return ()
