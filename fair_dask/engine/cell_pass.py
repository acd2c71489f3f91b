"""The pass for batches and covariates: sums by class and batch, for many training sets at once.

They would be too many to bring home, so each block of genes is solved where it was summed.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from dask.task_spec import TaskRef

from fair_dask.engine.blocks import TILE_VALUES
from fair_dask.engine.chunking import count_parts, length, spans
from fair_dask.engine.matrix import Matrix, naming
from fair_dask.engine.runner import Graph, regroup, shares
from fair_dask.kernels.cell_sums import Cells, CellSums, cell_sums
from fair_dask.kernels.tiles import Tile, as_tile, one_below_another

Solver: TypeAlias = Callable[[CellSums], Any]

MOST_SUMS = 4_000_000
"""Cells × genes that one task holds."""
_RUN_VALUES = 6 * TILE_VALUES
_VALUES_PER_SUM = 16


def _sum_run(
    partitions: Sequence[Cells],
    solvers: Sequence[Solver] | None,
    samples: np.ndarray,
    genes: np.ndarray,
    *tiles: Tile,
) -> list[Any]:
    """Each partition's sums. With `solvers`, what those make of them, so that few sums are held at a time."""
    tile = one_below_another(*tiles)
    results: list[Any] = []
    step = max(1, MOST_SUMS // (max(own.n_cells for own in partitions) * genes.size))
    for some in spans(len(partitions), step):
        with naming(samples, genes):
            all_sums = cell_sums(tile, partitions[some])
        results += all_sums if solvers is None else _solve(solvers[some], all_sums)
    return results


def _merge(*parts: list[CellSums]) -> list[CellSums]:
    return [CellSums.merged(*same) for same in zip(*parts, strict=True)]


def _solve(solvers: Sequence[Solver], all_sums: Sequence[CellSums]) -> list[Any]:
    return [solver(sums) for solver, sums in zip(solvers, all_sums, strict=True)]


def _blocks(matrix: Matrix, n_cells: int) -> list[Matrix]:
    """Views of one band each, narrow enough for the sums of one partition."""
    width = max(1, MOST_SUMS // n_cells)
    return [matrix.only(band.genes[span]) for band in matrix.bands for span in spans(band.genes.size, width)]


def _runs(matrix: Matrix, width: int, n_sums: int, used: np.ndarray) -> list[Sequence[tuple[int, slice]]]:
    """Bands of rows that one task sums together, so that making and merging sums costs little."""
    rows = matrix.row_bands(used)
    values = sum(length(span) for _, span in rows) * width
    if matrix.tiling.sparse:
        values = len(rows) * TILE_VALUES * width // matrix.gene_names.size
    return shares(rows, count_parts(max(1, values), min(_RUN_VALUES, _VALUES_PER_SUM * n_sums)))


def _group_tasks(
    graph: Graph,
    blocks: Sequence[Matrix],
    runs: Sequence[Sequence[tuple[int, slice]]],
    partitions: Sequence[Cells],
    solvers: Sequence[Solver],
) -> list[TaskRef]:
    """For each block of genes, the task that lists these partitions' solutions."""
    samples = [np.concatenate([np.arange(span.start, span.stop) for _, span in run]) for run in runs]
    cells = [graph.share([own.of_samples(some) for own in partitions]) for some in samples]
    solving, outputs = graph.share(solvers), []
    for block in blocks:
        (band,) = block.bands
        parts = []
        for run, own, some in zip(runs, cells, samples, strict=True):
            tiles = [block.on_tile(graph, i, band, as_tile, step="read") for i, _ in run]
            at_once = solving if len(runs) == 1 else None
            parts.append(graph.add(_sum_run, own, at_once, some, band.genes, *tiles))
        merged = graph.merge(_merge, parts)
        outputs.append(merged if len(runs) == 1 else graph.add(_solve, solving, merged, step="solve"))
    return outputs


def solved_cells(matrix: Matrix, partitions: Sequence[Cells], solvers: Sequence[Solver]) -> list[list[Any]]:
    """For each partition, what its solver gives for each block of genes, in their order."""
    n_cells = max(own.n_cells for own in partitions)
    blocks = _blocks(matrix, n_cells)
    width = max(block.genes.size for block in blocks)
    n_sums = len(partitions) * n_cells * width
    runs = _runs(matrix, width, n_sums, np.logical_or.reduce([own.of_sample >= 0 for own in partitions]))
    n_groups = count_parts(matrix.runner.threads, len(blocks) * len(runs))
    if len(runs) > 1:
        n_groups = max(n_groups, count_parts(n_sums, MOST_SUMS))
    graph = matrix.graph("batches")
    tasks = [
        _group_tasks(graph, blocks, runs, own, its_solvers)
        for own, its_solvers in zip(shares(partitions, n_groups), shares(solvers, n_groups), strict=True)
    ]
    by_group = regroup(matrix.compute(graph, [task for own in tasks for task in own]), tasks)
    return [list(same) for by_block in by_group for same in zip(*by_block, strict=True)]
