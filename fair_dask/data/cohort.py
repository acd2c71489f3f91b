"""Which samples take part, and their classes and groups."""

from __future__ import annotations

import reprlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from fair_dask.checks import check_whole
from fair_dask.data.candidates import Candidates
from fair_dask.data.opening import open_dataset
from fair_dask.data.sample_values import by_name
from fair_dask.data.scope import Scope
from fair_dask.data.units import Units
from fair_dask.errors import InputError, some_of
from fair_dask.labels import factorize_labels, factorize_text, label_text
from fair_dask.wording import counted, logger

_log = logger(__name__)

Where: TypeAlias = Mapping[str, Any]
"""Annotation → the value, or list of values, that a sample must have."""


def as_dataset(data: Any, **options: Any) -> xr.Dataset:
    """What `open_dataset` returns, without opening again what it has returned before."""
    options = {name: value for name, value in options.items() if value is not None}
    if isinstance(data, xr.Dataset) and not options.keys() - {"known_genes"} and _is_open(data):
        dataset = data
    else:
        dataset = open_dataset(data, **options)
    if 0 in dataset["expression"].shape:
        raise InputError("The data has {} samples and {} genes.".format(*dataset["expression"].shape))
    if dataset["expression"].dtype.kind not in "fiub":
        raise InputError(f"The expression values must be numbers, not {dataset['expression'].dtype}.")
    identifiers = [name for name, v in dataset.data_vars.items() if v.dims == ("gene",)]
    return dataset.set_coords(identifiers) if identifiers else dataset


def _is_open(data: xr.Dataset) -> bool:
    if "expression" not in data or data["expression"].dims != ("sample", "gene"):
        return False
    names = [data.indexes.get(dimension) for dimension in ("sample", "gene")]
    return all(index is not None and index.inferred_type == "string" and index.is_unique for index in names)


def annotation(dataset: xr.Dataset, column: str | ArrayLike, flag: str) -> np.ndarray:
    """A column of the sample annotations by name, or the given values, one per sample."""
    if not isinstance(column, str):
        return by_name(column, dataset.indexes["sample"], flag)
    columns = [str(name) for name, values in dataset.variables.items() if values.dims == ("sample",)]
    if column in columns:
        return dataset.variables[column].to_numpy()
    others = [name for name in columns if name != "sample"]
    have = (
        f"The columns are {some_of(others, 50)}." if others else "It has none; give them with --sample-sheet."
    )
    raise InputError(f"{flag} {column!r} is not a sample annotation of the data. {have}")


def listed(values: Any) -> list[str]:
    """One value or several, as a list of texts."""
    several = not isinstance(values, str | bytes) and np.iterable(values)
    return [label_text(value) for value in (values if several else [values])]


def select(dataset: xr.Dataset, where: Where | None) -> np.ndarray:
    """The mask of the samples that meet every condition."""
    where = {} if where is None else where
    if not isinstance(where, Mapping) or not all(isinstance(column, str) for column in where):
        raise InputError(
            f"where takes annotations and their values, such as {{'site': 'A'}}, not {reprlib.repr(where)}."
        )
    chosen = np.ones(dataset.sizes["sample"], bool)
    for column, wanted in where.items():
        codes, texts = factorize_text(annotation(dataset, column, "--where"))
        values = listed(wanted)
        if absent := [value for value in values if value not in texts]:
            raise InputError(f"No sample has {column}={absent[0]!r}. Its values are {some_of(texts)}.")
        near = {_plain(value) for value in values}
        if column != "sample" and (alike := [t for t in texts if t not in values and _plain(t) in near]):
            _log.warning("--where leaves out samples whose %s is spelt %s.", column, some_of(alike))
        chosen &= np.isin(codes, [texts.index(value) for value in values])
    if not chosen.any():
        raise InputError("No sample meets all the --where conditions together.")
    return chosen


def _as_number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


def _plain(text: str) -> str | float:
    number = _as_number(text)
    return "".join(text.casefold().split()) if number is None or number != number else number


def refuse_lookalikes(classes: Sequence[str], others: Sequence[str]) -> None:
    """Refuse a label that differs from a class only in case, spaces or how a number is written."""
    spelling = {_plain(name): name for name in classes}
    for text in others:
        if (name := spelling.get(_plain(text), text)) != text:
            raise InputError(
                f"The labels {name!r} and {text!r} differ only in how they are written. If they are "
                "one class, spell them alike in the sample sheet; if not, give them distinct names."
            )


def _in_order(names: Sequence[str]) -> list[str]:
    numeric = all(_as_number(name) is not None for name in names)
    return sorted(names, key=float if numeric else str)


def class_codes(values: np.ndarray, classes: Sequence[str], chosen: np.ndarray) -> np.ndarray:
    """Each chosen sample's position in `classes`, or -1."""
    codes, texts = factorize_text(values)
    position = {name: k for k, name in enumerate(classes)}
    lookup = np.array(
        [*(position.get(text, -1) for text in texts), -1], np.min_scalar_type(-len(classes) - 1)
    )
    return np.where(chosen, lookup[codes], -1)


def labels_among(values: np.ndarray, chosen: np.ndarray) -> tuple[list[str], np.ndarray]:
    """The distinct labels of the chosen samples, and the mask of those among them that have none."""
    codes, texts = factorize_labels(values)
    return [texts[code] for code in np.unique(codes[chosen]) if code >= 0], chosen & (codes < 0)


@dataclass(frozen=True, eq=False)
class Cohort:
    """A dataset with the classes of the samples that take part."""

    dataset: xr.Dataset
    labels: np.ndarray
    """Per sample of the dataset, its position in `classes`, or -1 if it takes no part."""
    classes: tuple[str, ...]
    units: Units
    selection: Mapping[str, Any]
    """How it was chosen, for the record."""
    candidates: Candidates

    @property
    def used(self) -> np.ndarray:
        return self.labels >= 0

    @property
    def class_sizes(self) -> np.ndarray:
        return np.bincount(self.labels[self.used], minlength=len(self.classes))

    @classmethod
    def of(
        cls,
        dataset: xr.Dataset,
        label: str | ArrayLike,
        *,
        where: Where | None = None,
        classes: Sequence[Any] | None = None,
        group: str | ArrayLike | None = None,
        seed: int = 0,
        scope: Scope | None = None,
    ) -> Cohort:
        scope = scope or Scope()
        check_whole(seed, "--seed", 0)
        values, chosen = annotation(dataset, label, "--label"), select(dataset, where)
        present, unlabelled = labels_among(values, chosen)
        names = _in_order(present) if classes is None else listed(classes)
        refuse_lookalikes(names, present)
        labels = in_all = class_codes(values, names, chosen)
        if scope.min_class_size is not None:
            names = [names[k] for k in large_classes(names, labels, scope.min_class_size)]
            labels = class_codes(values, names, chosen)
        candidates = Candidates.of(dataset, scope)
        selection = {
            "label": label if isinstance(label, str) else None,
            "where": {column: listed(wanted) for column, wanted in (where or {}).items()},
            "group": group if isinstance(group, str) else None,
            "seed": int(seed),
            **Scope.among({"min_class_size": scope.min_class_size, **candidates.lists}),
        }
        units = _units(dataset, group, labels >= 0, int(seed))
        cohort = cls(dataset, labels, tuple(names), units, selection, candidates)
        cohort._check_classes(present)
        if count := int((unlabelled & (in_all < 0)).sum()):
            _log.warning("Left out %s.", counted(count, "unlabelled sample"))
        if count := int((chosen & ~unlabelled & (in_all < 0)).sum()):
            _log.info("Left out %s of other classes.", counted(count, "sample"))
        return cohort

    def _check_classes(self, present: Sequence[str]) -> None:
        if len(set(self.classes)) < len(self.classes):
            raise InputError(f"--classes names a class twice: {some_of(self.classes)}.")
        if len(self.classes) < 2:
            found = f"only one class, {self.classes[0]!r}" if self.classes else "no label"
            raise InputError(
                f"The chosen samples have {found}, and at least two classes are needed. "
                "Check --label, --classes and --where."
            )
        sizes = dict(zip(self.classes, self.class_sizes, strict=True))
        if absent := [name for name, size in sizes.items() if size == 0]:
            raise InputError(
                f"No chosen sample has the class {some_of(absent)}. The labels are {some_of(present)}."
            )
        if single := [name for name, size in sizes.items() if size == 1]:
            raise InputError(
                f"There is only one sample of class {some_of(single)}, and a variance needs two. "
                "Leave it out with --min-class-size or --classes, or check --label."
            )


def large_classes(names: Sequence[str], labels: np.ndarray, least: int) -> np.ndarray:
    """The places of the classes to keep. One without any sample stays, to be refused as a mistaken name."""
    sizes = np.bincount(labels[labels >= 0], minlength=len(names))
    small = (sizes > 0) & (sizes < least)
    if small.any() and np.count_nonzero(~small) < 2:
        raise InputError(f"Fewer than two classes have {least:,} samples. Lower --min-class-size.")
    if small.any():
        _log.warning(
            "Left out %s in %s of fewer than %s: %s.",
            counted(int(sizes[small].sum()), "sample"),
            counted(int(small.sum()), "class", "classes"),
            f"{least:,}",
            some_of(np.array(names, object)[small].tolist()),
        )
    return np.flatnonzero(~small)


def _units(dataset: xr.Dataset, group: str | ArrayLike | None, used: np.ndarray, seed: int) -> Units:
    samples = dataset["sample"].to_numpy()
    if group is None:
        return Units(samples, None, seed)
    values = annotation(dataset, group, "--group")
    present, ungrouped = labels_among(values, used)
    if ungrouped.any():
        raise InputError(
            f"These samples have no group: {some_of(samples[ungrouped].tolist())}. "
            "Give each one a group (its own name, if it stands alone), or leave them out with --where."
        )
    names = [name for name in present if _as_number(name) is None]  # the patients 1.1 and 1.10 are two
    refuse_lookalikes(names, names)
    return Units(
        np.array(present, object), np.maximum(class_codes(values, present, used), 0).astype(np.intp), seed
    )
