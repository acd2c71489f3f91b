"""R's .rds and .RData: which matrix or data frame is meant, and the vectors that are saved beside it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fair_dask.errors import DamagedDataError, InputError, some_of
from fair_dask.readers import vocabulary
from fair_dask.readers.detect.layout import Layout
from fair_dask.readers.detect.orientation import Orientation
from fair_dask.readers.formats.body import as_stripes, note_decisions
from fair_dask.readers.formats.r_objects import SAVE_THE_MATRIX, RObject, read_objects
from fair_dask.readers.formats.r_tables import is_sparse, is_table, parse_sparse, parse_table, side_names
from fair_dask.readers.formats.unread import SEURAT
from fair_dask.readers.options import ReadOptions
from fair_dask.readers.text.streams import Stream
from fair_dask.store.label_frames import with_gene_symbols
from fair_dask.store.spool import FoundMatrix
from fair_dask.store.stripes import Stripes
from fair_dask.wording import logger

_log = logger(__name__)


@dataclass(frozen=True)
class _Entry:
    path: str
    """As in gordon/x for R's gordon$x. The object of an .rds file has none."""
    content: RObject
    beside: list[tuple[str, RObject]]
    """The members of the list or workspace that holds it."""


def _entries(entry: _Entry) -> Iterator[_Entry]:
    """Every object that is not a mere list of others."""
    if "data.frame" in entry.content.classes or not (members := entry.content.members()):
        yield entry
        return
    for name, member in members:
        yield from _entries(_Entry(f"{entry.path}/{name}".removeprefix("/"), member, members))


def _no_table(entries: list[_Entry], where: str) -> InputError:
    classes = list(dict.fromkeys(name for entry in entries for name in entry.content.classes))
    if "Seurat" in classes or "seurat" in classes:
        return SEURAT.refusal(where)
    held = f", but objects of class {some_of(classes, 4)}" if classes else ""
    return InputError(
        f"{where} holds no matrix or data frame of numbers{held}. {SAVE_THE_MATRIX} Bioconductor's objects "
        "give theirs with exprs(x) or assay(x)."
    )


def _choose(root: RObject, variable: str | None, where: str) -> _Entry:
    """An S4 object that is not read still counts as a choice, since it may hold the matrix that is meant."""
    entries = list(_entries(_Entry("", root, [])))
    choices = [entry for entry in entries if is_table(entry.content) or entry.content.kind == "S4"]
    if not any(is_table(entry.content) for entry in choices):
        raise _no_table(entries, where)
    meant = choices
    if variable is not None:
        path = variable.replace("$", "/")
        meant = [entry for entry in choices if entry.path == path]
        meant = meant or [entry for entry in choices if entry.path.endswith(f"/{path}")]
    if not meant and not choices[0].path:
        raise InputError(f"{where} holds one object, without a name. Leave out --variable.")
    if len(meant) != 1:
        problem = "holds several objects" if meant else f"has no matrix or data frame {variable!r}"
        paths = [entry.path for entry in meant or choices]
        raise InputError(f"{where} {problem}. Choose one with --variable: {some_of(paths)}.")
    if not is_table(meant[0].content):
        raise _no_table(meant, f"{meant[0].path!r} in {where}")
    return meant[0]


def _vectors(entry: _Entry) -> dict[str, RObject]:
    return {name: member for name, member in entry.beside if member.is_vector and len(member.shape) < 2}


def _is_label(name: str) -> bool:
    return name.lower() == "y" or vocabulary.is_label(name)


def _orientation_by_labels(entry: _Entry) -> Orientation | None:
    """The samples lie along the side that is as long as a vector of classes."""
    lengths = {vector.length for name, vector in _vectors(entry).items() if _is_label(name)}
    fits_rows, fits_columns = (len(names) in lengths for names in side_names(entry.content))
    return None if fits_rows == fits_columns else Orientation(fits_columns, "by the length of the labels")


def _annotated(frame: pd.DataFrame, vectors: dict[str, RObject], what: str, where: str) -> pd.DataFrame:
    """Add the vectors that are as long as this side: by name where both have names, and else in order."""
    is_named = not all(name.removeprefix("V") == str(number) for number, name in enumerate(frame.index, 1))
    columns = {}
    for title, vector in vectors.items():
        if vector.length != len(frame) or title in frame:
            continue
        names = vector.attribute_texts("names")
        column = pd.Series(vector.texts(), names or frame.index, dtype=object)
        if is_named and not column.index.equals(frame.index):
            if not column.index.is_unique or set(names) != set(frame.index):
                _log.warning(f"{where}: {title!r} is left out, as its names are not those of the {what}.")
                continue
            column = column.reindex(frame.index)
        columns[title] = column.to_numpy()
    if columns:
        _log.info(f"{where}: the {what} are annotated by {some_of(list(columns))}.")
    return frame.assign(**columns)


def _with_vectors(
    samples: pd.DataFrame, genes: pd.DataFrame, entry: _Entry, where: str
) -> tuple[pd.DataFrame, pd.DataFrame]:
    vectors = _vectors(entry)
    if len(samples) == len(genes):  # a length tells nothing
        labels = {name: vector for name, vector in vectors.items() if _is_label(name)}
        return _annotated(samples, labels, "samples", where), genes
    samples = _annotated(samples, vectors, "samples", where)
    return samples, with_gene_symbols(_annotated(genes, vectors, "genes", where))


def _warn_of_unnamed_classes(layout: Layout, values: np.ndarray, where: str) -> None:
    """Data sets for machine learning often begin or end with their classes, under a name like V7130."""
    if layout.orientation.genes_in_rows or min(values.shape) < 10:
        return
    inner = values[:, 1 : -1 : values.shape[1] // 100 + 1]
    fewest = min(len(np.unique(column)) for column in inner.T)
    for edge in (0, -1):
        if 1 < (count := len(np.unique(values[:, edge]))) < fewest / 2:
            name = layout.across.index[edge]
            _log.warning(
                f"{where}: the column {name!r} takes only {count} values, but is read as a gene. If it holds "
                f"the classes, give --annotation-columns {name}."
            )


def _kind(entry: _Entry) -> str:
    return f"R data, object {entry.path!r}" if entry.path else "R data"


def _read_sparse(entry: _Entry, known: Orientation | None, options: ReadOptions, where: str) -> FoundMatrix:
    orientation, found = parse_sparse(entry.content, options, where)
    side = "rows" if orientation.genes_in_rows else "columns"
    note_decisions(where, [_kind(entry), "sparse", f"genes in {side} ({(known or orientation).reason})"])
    return FoundMatrix(found.expression, *_with_vectors(found.samples, found.genes, entry, where))


def _read_dense(entry: _Entry, known: Orientation | None, options: ReadOptions, where: str) -> Stripes:
    layout, rows = parse_table(entry.content, options, where)
    layout = replace(layout, orientation=known or layout.orientation)
    note_decisions(where, [_kind(entry), *layout.description()])
    if not options.value_columns:
        _warn_of_unnamed_classes(layout, rows.values, where)
    table = as_stripes(where, layout, iter([rows]), options.text_dtype)
    (stripe,) = table.stripes
    if table.along == "sample":
        along, across = _with_vectors(stripe.labels, table.across, entry, where)
    else:
        across, along = _with_vectors(table.across, stripe.labels, entry, where)
    return replace(table, across=across, stripes=iter([replace(stripe, labels=along)]))


def read_r_data(stream: Stream, options: ReadOptions) -> Stripes | FoundMatrix:
    root = read_objects(stream)
    try:
        entry = _choose(root, options.variable, stream.name)
        known = None if options.genes_in else _orientation_by_labels(entry)
        if known:
            options = replace(options, genes_in="rows" if known.genes_in_rows else "columns")
        read = _read_sparse if is_sparse(entry.content) else _read_dense
        return read(entry, known, options, stream.name)
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise DamagedDataError(
            f"{stream.name} holds an R object whose parts do not fit together ({error}). Save it again."
        ) from error
