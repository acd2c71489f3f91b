"""The options that say which rule to fit."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from fair_dask.checks import as_numbers, check_switch, check_whole, is_number
from fair_dask.errors import InputError

SIZE_RULES = ("criterion", "cv", "hc", "fdr")


def _check_number(value: Any, flag: str) -> None:
    if value is not None and not (is_number(value) and 0 <= value < math.inf):
        raise InputError(f"{flag} must be a number of at least 0, not {value!r}.")


@dataclass(frozen=True)
class Recipe:
    """A method and its options; `fair_dask.fit` describes each. None is the method's own default."""

    method: str = "fair"
    n_features: int | str | None = None
    t_threshold: float | None = None
    fdr: float | None = None
    threshold: float | None = None
    max_features: int | None = None
    priors: Literal["equal", "observed"] | Sequence[float] | None = None
    calibrate: bool = False
    inner_folds: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.method, str):
            raise InputError(f"--method takes one name, such as 'fair', not {self.method!r}.")
        check_switch(self.calibrate, "--calibrate")
        if isinstance(self.n_features, str):
            if self.n_features not in SIZE_RULES:
                raise InputError(
                    f"--n-features takes a number or one of {', '.join(SIZE_RULES)}, not {self.n_features!r}."
                )
        elif self.n_features is not None:
            check_whole(self.n_features, "--n-features", 1)
        for value, flag, least in (
            (self.max_features, "--max-features", 1),
            (self.inner_folds, "--inner-folds", 2),
        ):
            if value is not None:
                check_whole(value, flag, least)
        _check_number(self.t_threshold, "--t-threshold")
        _check_number(self.threshold, "--threshold")
        if self.fdr is not None and not (is_number(self.fdr) and 0 < self.fdr < 1):
            raise InputError(f"--fdr must lie between 0 and 1, such as 0.05, not {self.fdr!r}.")
        sizes = {
            "--n-features": None if self.n_features == "fdr" and self.fdr is not None else self.n_features,
            "--t-threshold": self.t_threshold,
            "--fdr": self.fdr,
            "--threshold": self.threshold,
        }
        if len(given := [flag for flag, value in sizes.items() if value is not None]) > 1:
            raise InputError(f"{' and '.join(given)} each set the number of genes. Give only one.")
        if (
            self.fixed_size is not None
            and self.max_features is not None
            and self.fixed_size > self.max_features
        ):
            raise InputError(f"--n-features {self.n_features} exceeds --max-features {self.max_features}.")
        if not (self.priors is None or isinstance(self.priors, str)):
            if not (priors := as_numbers(self.priors)):
                raise InputError(
                    "--priors takes 'equal', 'observed', or a list of one number for each class in their "
                    f"order, such as [0.3, 0.7], not {self.priors!r}."
                )
            object.__setattr__(self, "priors", priors)

    @property
    def fixed_size(self) -> int | None:
        return None if self.n_features is None or isinstance(self.n_features, str) else int(self.n_features)

    @property
    def uses_criterion(self) -> bool:
        """Whether (4.3) chooses the number of genes."""
        by_threshold = self.t_threshold is not None or self.fdr is not None
        return self.method == "fair" and self.n_features in (None, "criterion") and not by_threshold

    def log_priors(self, class_sizes: np.ndarray, default: Literal["equal", "observed"]) -> np.ndarray:
        """The logarithm of each class's prior probability."""
        priors = self.priors or default
        if isinstance(priors, str):
            named = {"equal": np.ones(class_sizes.size), "observed": class_sizes}
            shares = named.get(priors, np.empty(0))
        else:
            shares = np.array(priors)
        if shares.size != class_sizes.size or not ((shares > 0) & np.isfinite(shares)).all():
            raise InputError(
                f"--priors takes 'equal', 'observed', or {class_sizes.size} positive numbers in the order of "
                f"the classes, not {priors!r}."
            )
        return np.log(shares / shares.sum())
