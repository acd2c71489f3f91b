"""The matrix as the passes see it: a grid of tiles, some of their genes, and a transform."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import dask
import numpy as np
import xarray as xr
from dask.task_spec import Task, TaskRef

from fair_dask.engine.runner import Graph, Runner
from fair_dask.engine.sources import Tiling, tiling_of
from fair_dask.kernels.tiles import (
    BadSamplesError,
    BadValueError,
    Tile,
    as_tile,
    side_by_side,
    take_columns,
    take_rows,
)
from fair_dask.kernels.transforms.apply import Transform

HELD_BYTES = 320 * 2**20
"""Gathered columns are kept in memory up to this size, and read again for each use beyond it."""


@dataclass(frozen=True)
class Band:
    """The genes that the matrix has in one column of tiles."""

    index: int
    genes: np.ndarray
    """Their numbers, ascending."""
    columns: np.ndarray | None
    """Where they are in the stored tile; None is all of it, in order."""

    @property
    def numbers(self) -> range | np.ndarray:
        """`genes`, in the form that is smallest to send."""
        first, last = self.genes[[0, -1]].tolist()
        return range(first, last + 1) if last - first + 1 == self.genes.size else self.genes


@contextmanager
def naming(samples: range | np.ndarray, genes: range | np.ndarray) -> Iterator[None]:
    """Turn the position of a bad value into its number in the whole matrix, or that into its name."""
    try:
        yield
    except (BadValueError, BadSamplesError) as bad:
        raise bad.renamed(samples, genes) from None


def _on_tile(
    kernel: Callable[..., Any],
    block: Any,
    columns: np.ndarray | None,
    transform: Transform | None,
    samples: range | np.ndarray,
    genes: range | np.ndarray,
    *arguments: Any,
) -> Any:
    tile = as_tile(block)
    if transform is not None and transform.whole is not None:
        with naming(samples, transform.whole.genes):
            transform = transform.measured(tile)
    with naming(samples, genes):
        tile = take_columns(tile, columns)
        return kernel(tile if transform is None else transform.apply(tile), *arguments)


@dataclass(frozen=True)
class Reading:
    """A sparse tile that a task reads when it comes to it, so that it can work through many."""

    block: Any
    columns: np.ndarray | None
    transform: Transform | None
    samples: range
    genes: range | np.ndarray

    def apply(self, kernel: Callable[..., Any], rows: np.ndarray, *arguments: Any) -> Any:
        """`kernel(tile, *arguments)` on these rows (ascending) of the transformed tile."""
        tile = take_rows(as_tile(self.block() if isinstance(self.block, Task) else self.block), rows)
        transform = None if self.transform is None else self.transform.of_rows(rows)
        samples = self.samples.start + rows
        return _on_tile(kernel, tile, self.columns, transform, samples, self.genes, *arguments)


def _itself(tile: Tile) -> Tile:
    return tile


@dataclass(frozen=True, eq=False)
class Matrix:
    """A samples × genes matrix that is never in memory as a whole. Genes are known by their number."""

    tiling: Tiling
    bands: tuple[Band, ...]
    sample_names: np.ndarray
    gene_names: np.ndarray
    runner: Runner
    used: np.ndarray
    """The samples that any pass may ask for."""
    transforms: Mapping[int, Transform | TaskRef] = field(default_factory=dict)
    """For each band of rows, if there is any step."""
    lazy: bool = False
    """Whether someone else will compute its graphs, so that tasks must know the names in their errors."""
    _held: list[Matrix] = field(default_factory=list, init=False)

    @classmethod
    def of(
        cls, expression: xr.DataArray, used: np.ndarray, *, dense: bool = False, lazy: bool = False
    ) -> Matrix:
        tiling = tiling_of(expression, dense=dense)
        edges = tiling.column_edges
        bands = tuple(Band(j, np.arange(edges[j], edges[j + 1]), None) for j in range(edges.size - 1))
        runner = Runner(dask.get) if lazy else Runner.current(tiling.probe)
        samples, genes = expression["sample"].to_numpy(), expression["gene"].to_numpy()
        return cls(tiling, bands, samples, genes, runner, used, lazy=lazy)

    @property
    def itemsize(self) -> int:
        return 8 if self.transforms else self.tiling.itemsize

    @property
    def n_samples(self) -> int:
        return self.sample_names.size

    @cached_property
    def genes(self) -> np.ndarray:
        """The numbers of the genes in view, band after band."""
        return np.concatenate([band.genes for band in self.bands])

    @property
    def band_spans(self) -> list[slice]:
        """Where each band's genes are among those in view."""
        edges = accumulate((band.genes.size for band in self.bands), initial=0)
        return [slice(start, stop) for start, stop in pairwise(edges)]

    def row_bands(self, used: np.ndarray) -> list[tuple[int, slice]]:
        """The bands of rows that hold a `used` sample. The others are never read."""
        edges = self.tiling.row_edges.tolist()
        spans = [slice(start, stop) for start, stop in pairwise(edges)]
        return [(i, span) for i, span in enumerate(spans) if used[span].any()]

    def graph(self, name: str) -> Graph:
        n_tiles = len(self.row_bands(self.used)) * len(self.bands)
        return Graph(name, dict(self.tiling.tasks), self.runner.should_fuse(n_tiles))

    def on_tile(
        self, graph: Graph, i: int, band: Band, kernel: Callable[..., Any], *arguments: Any, step: str = ""
    ) -> TaskRef:
        """One task that reads a tile, transforms it and calls `kernel(tile, *arguments)`."""
        samples: range | np.ndarray = range(*self.tiling.row_edges[i : i + 2].tolist())
        genes = band.numbers
        if self.lazy:
            samples, genes = self.sample_names[samples], self.gene_names[genes]
        block = self.tiling.tile(i, band.index)
        if isinstance(block, _Gathering):
            block = block.add_to(graph)
        reading = block, band.columns, self.transforms.get(i), samples, genes
        return graph.add(_on_tile, kernel, *reading, *arguments, step=step, reads=isinstance(block, Task))

    def reading(self, i: int) -> Reading:
        """Row band i of a matrix whose tiling is sparse."""
        (band,) = self.bands
        transform = self.transforms.get(i)
        assert not isinstance(transform, TaskRef)
        samples = range(*self.tiling.row_edges[i : i + 2].tolist())
        return Reading(self.tiling.tile(i, band.index), band.columns, transform, samples, band.numbers)

    def compute(self, graph: Graph, outputs: Sequence[TaskRef]) -> list[Any]:
        with naming(self.sample_names, self.gene_names):
            return self.runner.compute(graph, outputs)

    def fill(self, graph: Graph, outputs: Sequence[TaskRef], targets: Sequence[Any]) -> None:
        with naming(self.sample_names, self.gene_names):
            self.runner.fill(graph, outputs, targets)

    def only(self, genes: np.ndarray) -> Matrix:
        """A view of these genes (ascending): of the gathered columns where they have them all."""
        for held in self._held:
            if np.isin(genes, held.genes).all():
                return held.only(genes)
        bands = []
        for band in self.bands:
            start, stop = np.searchsorted(genes, [band.genes[0], band.genes[-1] + 1])
            if stop - start == band.genes.size:
                bands.append(band)
            elif stop > start:
                at = np.searchsorted(band.genes, genes[start:stop])
                bands.append(
                    Band(band.index, genes[start:stop], at if band.columns is None else band.columns[at])
                )
        return replace(self, bands=tuple(bands))

    def gather(self, genes: np.ndarray, spare: np.ndarray | None = None) -> Matrix:
        """The gather pass: a matrix of one band that has these genes (ascending), and maybe others.

        It is kept for later calls when it is small. `spare` genes, which may be wanted next, come along
        if there is room.
        """
        for held in self._held:
            if np.isin(genes, held.genes).all():
                return held
        self._held.clear()
        itemsize = self.itemsize
        rows = self.row_bands(self.used)
        room = HELD_BYTES // (itemsize * sum(span.stop - span.start for _, span in rows))
        if spare is not None and (wider := np.union1d(genes, spare)).size <= room:
            genes = wider
        view = self.only(genes)
        edges, bands = np.array([0, genes.size]), (Band(0, genes, None),)
        tiling = replace(
            self.tiling,
            column_edges=edges,
            tile=lambda i, _: _Gathering(view, i),
            itemsize=itemsize,
            sparse=False,
        )
        gathered = replace(self, tiling=tiling, bands=bands, transforms={})
        if genes.size > room:
            return gathered
        graph = self.graph("gather")
        with naming(self.sample_names, self.gene_names):
            handles = self.runner.persist(graph, [_Gathering(view, i).add_to(graph) for i, _ in rows])
        tiles = {i: handle for (i, _), handle in zip(rows, handles, strict=True)}
        self._held.append(replace(gathered, tiling=replace(tiling, tile=lambda i, _: tiles[i], tasks={})))
        return self._held[0]


@dataclass(frozen=True)
class _Gathering:
    """A row band of gathered columns that has yet to be read."""

    view: Matrix
    i: int

    def add_to(self, graph: Graph) -> TaskRef:
        """The band's task, added only once however many tasks use it."""
        if self not in graph.known:
            view = self.view
            parts = [view.on_tile(graph, self.i, band, _itself, step="columns") for band in view.bands]
            graph.known[self] = parts[0] if len(parts) == 1 else graph.add(side_by_side, *parts, step="join")
        return graph.known[self]
