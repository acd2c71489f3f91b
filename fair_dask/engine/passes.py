"""The passes over the whole width of the matrix: moments, and products from either side.

Each takes the work of many splits at once. A tile is read by one task however many splits there are,
unless tiles are fewer than threads; then the splits are shared out too.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, TypeAlias

import numpy as np
from dask.task_spec import TaskRef

from fair_dask.engine.matrix import Band, Matrix
from fair_dask.engine.runner import Graph, regroup, shares
from fair_dask.engine.sparse_moments import sparse_moments
from fair_dask.kernels.fingerprint import fingerprint
from fair_dask.kernels.moments import Moments
from fair_dask.kernels.residuals import residual_dots
from fair_dask.kernels.scores import Scorer
from fair_dask.kernels.step import Step
from fair_dask.kernels.tile_moments import cell_moments, row_moments
from fair_dask.kernels.tiles import Tile
from fair_dask.kernels.transform import Transform, WholeSamples

Summary: TypeAlias = Callable[[np.ndarray], np.ndarray]
"""From some samples' scores to the little that is kept of each, such as its class."""

_SUMMARISED_SCORES = 2_000_000  # the most that a task holds before it summarises them


def add_up(*parts: Any) -> Any:
    return reduce(operator.add, parts)


def add_lists(*parts: list[Any]) -> list[Any]:
    return [add_up(*same) for same in zip(*parts, strict=True)]


def groups_of(matrix: Matrix, n_tiles: int, n_jobs: int) -> list[slice]:
    """Runs of jobs that get a task each per tile: one run, unless that would leave threads idle."""
    runs = shares(range(n_jobs), -(-matrix.runner.threads // max(1, n_tiles)))
    return [slice(run[0], run[-1] + 1) for run in runs]


def moments_graph(
    matrix: Matrix, cells: np.ndarray, n_cells: int
) -> tuple[Graph, list[TaskRef], list[slice]]:
    """The graph of `moments`, its outputs by group of partitions and then band of genes, and those groups."""
    graph, outputs = matrix.graph("moments"), []
    rows = matrix.row_bands(cells.max(axis=0) >= 0)
    groups = groups_of(matrix, len(rows) * len(matrix.bands), len(cells))
    for group in groups:
        masks = [(i, graph.share(np.ascontiguousarray(cells[group, span]))) for i, span in rows]
        tiles = [
            [matrix.on_tile(graph, i, band, cell_moments, m, n_cells) for i, m in masks]
            for band in matrix.bands
        ]
        outputs += [graph.merge(Moments.merged, column) for column in tiles]
    return graph, outputs, groups


def moments(matrix: Matrix, cells: np.ndarray, n_cells: int) -> Moments:
    """The moments pass. Shape (partition, cell, gene).

    `cells[s, i]` is the cell (a class, or a class within a fold) of sample i in partition s, or -1.
    """
    if matrix.tiling.sparse:
        return sparse_moments(matrix, cells, n_cells)
    graph, outputs, groups = moments_graph(matrix, cells, n_cells)
    whole = Moments.zeros(len(cells), n_cells, matrix.genes.size)
    matrix.fill(graph, outputs, [whole[group, :, span] for group in groups for span in matrix.band_spans])
    return whole


def _transformed_tile_by_tile(matrix: Matrix, steps: Sequence[Step]) -> Matrix:
    """A sparse tile holds whole samples, so it can be normalised without a pass beforehand."""
    whole = None
    if any(step.needs_moments for step in steps):
        (band,) = matrix.bands
        whole = WholeSamples(band.columns, matrix.gene_names[band.genes] if matrix.lazy else band.numbers)
    unmeasured = tuple((step, None) for step in steps)
    rows = matrix.row_bands(matrix.used)
    return replace(
        matrix, transforms={i: Transform(matrix.used[span], unmeasured, whole) for i, span in rows}
    )


def transform_within(graph: Graph, matrix: Matrix, steps: Sequence[Step]) -> Matrix:
    """The matrix after these steps, for use in `graph`. That gains the passes which the steps need."""
    if not steps:
        return matrix
    if matrix.tiling.sparse:
        return _transformed_tile_by_tile(matrix, steps)
    if any(step.needs_moments for step in steps):
        matrix = replace(matrix, tiling=replace(matrix.tiling, tile=matrix.tiling.read_afresh))
    rows = matrix.row_bands(matrix.used)
    transforms = {i: graph.share(Transform(matrix.used[span])) for i, span in rows}
    for step in steps:
        so_far = replace(matrix, transforms=dict(transforms))
        for i, span in rows:
            moments = None
            if step.needs_moments:
                used = matrix.used[span]
                tiles = [
                    so_far.on_tile(graph, i, band, row_moments, used, step="samples") for band in matrix.bands
                ]
                moments = graph.merge(Moments.merged, tiles)
            transforms[i] = graph.add(Transform.then, transforms[i], step, moments, step="transform")
    return replace(matrix, transforms=transforms)


def transformed(matrix: Matrix, steps: Sequence[Step]) -> Matrix:
    """The matrix after these steps, for any number of passes. What the steps need is computed now."""
    if steps and matrix.tiling.sparse:
        return _transformed_tile_by_tile(matrix, steps)
    graph = matrix.graph("sample-moments")
    tasks: Mapping[int, Any] = transform_within(graph, matrix, steps).transforms
    found = matrix.compute(graph, list(tasks.values())) if tasks else []
    return replace(matrix, transforms=dict(zip(tasks, found, strict=True)))


def values_fingerprint(matrix: Matrix, sample_keys: np.ndarray, gene_keys: np.ndarray) -> int:
    """One number that changes if any value of a used sample does. Keys are random uint64."""
    graph, odd = matrix.graph("fingerprint"), np.uint64(1)
    sample_keys = np.where(matrix.used, sample_keys | odd, np.uint64(0))
    rows = [(i, graph.share(sample_keys[span])) for i, span in matrix.row_bands(matrix.used)]
    columns = [(band, graph.share(gene_keys[band.genes] | odd)) for band in matrix.bands]
    tiles = [
        matrix.on_tile(graph, i, band, fingerprint, down, across)
        for band, across in columns
        for i, down in rows
    ]
    return int(matrix.compute(graph, [graph.merge(add_up, tiles)])[0]) % 2**64


def _means_in(span: slice, moments: Sequence[Moments]) -> np.ndarray:
    return np.stack([own.origin[:, span] + own.offset[:, span] for own in moments])


def correlate(
    matrix: Matrix, labels: np.ndarray, vectors: np.ndarray, moments: Sequence[Moments]
) -> np.ndarray:
    """The multiply pass from the left: each vector over samples times every gene's within-class residual.

    `labels` and `vectors` have the shape (vector, sample), and each of `moments` (class, gene in view).
    """
    graph, outputs = matrix.graph("correlate"), []
    rows = matrix.row_bands(labels.max(axis=0) >= 0)
    sides = [
        (i, graph.share(labels[:, span].copy()), graph.share(vectors[:, span].copy())) for i, span in rows
    ]
    means = matrix.runner.local.map("class-means", partial(_means_in, moments=moments), matrix.band_spans)
    for band, centres in zip(matrix.bands, map(graph.share, means), strict=True):
        tiles = [matrix.on_tile(graph, i, band, residual_dots, masks, u, centres) for i, masks, u in sides]
        outputs.append(graph.merge(add_up, tiles))
    dots = np.empty((len(vectors), matrix.genes.size))
    matrix.fill(graph, outputs, [dots[:, span] for span in matrix.band_spans])
    return dots


@dataclass(frozen=True)
class _Terms:
    """A scorer's share of one band of genes."""

    scorer: Scorer
    columns: np.ndarray | None

    @classmethod
    def of(cls, scorer: Scorer, band: Band) -> _Terms:
        start, stop = np.searchsorted(scorer.genes, [band.genes[0], band.genes[-1] + 1])
        part = scorer.part(slice(start, stop))
        return cls(
            part, None if part.genes.size == band.genes.size else np.searchsorted(band.genes, part.genes)
        )

    def apply(self, tile: Tile, rows: np.ndarray) -> np.ndarray:
        if rows.size == 0 or self.scorer.genes.size == 0:
            return np.zeros((rows.size, self.scorer.width))
        return self.scorer.apply(tile, rows, self.columns)

    def summarise(self, tile: Tile, rows: np.ndarray, summary: Summary) -> np.ndarray:
        parts = np.array_split(rows, 1 + rows.size * self.scorer.width // _SUMMARISED_SCORES)
        return np.concatenate([summary(self.apply(tile, part)) for part in parts])


def _score_tile(
    tile: Tile, terms: list[_Terms], masks: np.ndarray, summaries: Sequence[Summary | None]
) -> list[np.ndarray]:
    return [
        part.apply(tile, rows) if summary is None else part.summarise(tile, rows, summary)
        for part, rows, summary in zip(terms, map(np.flatnonzero, masks), summaries, strict=True)
    ]


def _summarise(scores: list[np.ndarray], summaries: Sequence[Summary | None]) -> list[np.ndarray]:
    return [own if summary is None else summary(own) for own, summary in zip(scores, summaries, strict=True)]


def union(gene_sets: Sequence[np.ndarray], n_genes: int) -> np.ndarray:
    """The genes that are in any of the sets, ascending."""
    wanted = np.zeros(n_genes, bool)
    for genes in gene_sets:
        wanted[genes] = True
    return np.flatnonzero(wanted)


def score_tasks(
    graph: Graph,
    matrix: Matrix,
    scorers: Sequence[Scorer],
    masks: np.ndarray,
    summaries: Sequence[Summary | None] = (),
) -> list[TaskRef]:
    """For each band of rows, the task that lists each scorer's scores of the samples in its mask."""
    view = matrix.only(union([scorer.genes for scorer in scorers], matrix.gene_names.size))
    terms = [(band, graph.share([_Terms.of(scorer, band) for scorer in scorers])) for band in view.bands]
    must_add_first = any(summaries) and len(terms) != 1
    unchanged = [None] * len(scorers)
    last_step = graph.share(list(summaries)) if any(summaries) else unchanged
    in_tile = unchanged if must_add_first else last_step
    outputs = []
    for i, span in view.row_bands(masks.max(axis=0)):
        wanted = graph.share(masks[:, span].copy())
        tiles = [view.on_tile(graph, i, band, _score_tile, own, wanted, in_tile) for band, own in terms]
        sums = graph.merge(add_lists, tiles) if tiles else graph.add(_no_scores, scorers, wanted)
        outputs.append(graph.add(_summarise, sums, last_step, step="summary") if must_add_first else sums)
    return outputs


def _no_scores(scorers: Sequence[Scorer], masks: np.ndarray) -> list[np.ndarray]:
    return [np.zeros((mask.sum(), scorer.width)) for scorer, mask in zip(scorers, masks, strict=True)]


def score(
    matrix: Matrix,
    scorers: Sequence[Scorer],
    masks: Sequence[np.ndarray],
    summaries: Sequence[Summary | None] = (),
) -> list[np.ndarray]:
    """The multiply pass from the right. Each scorer gets the samples of its mask: shape (sample, width).

    Where a scorer has a summary, that takes the place of its scores, which are then never held whole.
    """
    view, stacked = matrix.only(union([s.genes for s in scorers], matrix.gene_names.size)), np.stack(masks)
    graph = view.graph("score")
    groups = groups_of(view, len(view.row_bands(stacked.max(axis=0))) * len(view.bands), len(scorers))
    tasks = [score_tasks(graph, view, scorers[group], stacked[group], summaries[group]) for group in groups]
    by_group = regroup(view.compute(graph, [task for own in tasks for task in own]), tasks)
    return [np.concatenate(same) for bands in by_group for same in zip(*bands, strict=True)]
