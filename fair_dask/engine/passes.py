"""The passes over the whole width of the matrix: moments, transforms, and products from the left.

Each takes the work of many splits at once. A tile is read by one task however many splits there are,
unless tiles are fewer than threads; then the splits are shared out too.
"""

from __future__ import annotations

import operator
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np
from dask.task_spec import TaskRef

from fair_dask.engine.matrix import Matrix
from fair_dask.engine.runner import Graph, shares
from fair_dask.engine.sparse_moments import sparse_moments
from fair_dask.kernels.adjustment import Adjustment, adjusted_dots
from fair_dask.kernels.fingerprint import fingerprint
from fair_dask.kernels.moments import Moments
from fair_dask.kernels.residuals import residual_dots
from fair_dask.kernels.tile_moments import cell_moments, row_moments
from fair_dask.kernels.transforms.apply import Transform, WholeSamples
from fair_dask.kernels.transforms.step import Step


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
    matrix: Matrix,
    labels: np.ndarray,
    vectors: np.ndarray,
    moments: Sequence[Moments],
    adjustments: Sequence[Adjustment] = (),
) -> np.ndarray:
    """The multiply pass from the left: each vector over samples times every gene's within-class residual.

    `labels` and `vectors` have the shape (vector, sample), and each of `moments` (class, gene in view).
    There are no `adjustments`, or one for each vector.
    """
    graph, outputs = matrix.graph("correlate"), []
    rows = matrix.row_bands(labels.max(axis=0) >= 0)
    sides = [
        (i, graph.share(labels[:, span].copy()), graph.share(vectors[:, span].copy())) for i, span in rows
    ]
    backgrounds = {
        i: graph.share([own.background.of_samples(span) for own in adjustments]) for i, span in rows
    }
    means = matrix.runner.local.map("class-means", partial(_means_in, moments=moments), matrix.band_spans)
    for band, centres in zip(matrix.bands, map(graph.share, means), strict=True):
        if adjustments:
            effects = graph.share([own.effects.of_genes(band.genes) for own in adjustments])
            tiles = [
                matrix.on_tile(graph, i, band, adjusted_dots, masks, u, centres, backgrounds[i], effects)
                for i, masks, u in sides
            ]
        else:
            tiles = [
                matrix.on_tile(graph, i, band, residual_dots, masks, u, centres) for i, masks, u in sides
            ]
        outputs.append(graph.merge(add_up, tiles))
    dots = np.empty((len(vectors), matrix.genes.size))
    matrix.fill(graph, outputs, [dots[:, span] for span in matrix.band_spans])
    return dots


def union(gene_sets: Sequence[np.ndarray], n_genes: int) -> np.ndarray:
    """The genes that are in any of the sets, ascending."""
    wanted = np.zeros(n_genes, bool)
    for genes in gene_sets:
        wanted[genes] = True
    return np.flatnonzero(wanted)
