"""The moments pass over a sparse matrix, whose tiles may hold fewer values than there are cells × genes.

A task adds a run of tiles into one set of sums, so that making and merging sums costs little beside
reading. The runs depend on the data alone, and so does rounding. Where the sums would be large, or
threads idle, the cells are shared out too, and each task takes only the rows of its own.
"""

from collections.abc import Sequence

import numpy as np

from fair_dask.engine.blocks import TILE_VALUES
from fair_dask.engine.chunking import count_parts, length, spans
from fair_dask.engine.matrix import Matrix, Reading
from fair_dask.engine.runner import shares
from fair_dask.kernels.moments import Moments
from fair_dask.kernels.sparse_sums import SparseSums, numbered_through

_MOST_SUMS = 4_000_000  # cells × genes of one task, at 36 bytes each
_VALUES_PER_SUM = 32  # a run has about so many stored values for each cell and gene, or more
_VALUES_PER_SUM_IF_MANY = 128  # beyond `_MOST_SUMS`, where each run's sums weigh on memory too


def _sum_run(
    readings: Sequence[Reading], cells: Sequence[np.ndarray], n_cells: int, kept: slice, n_genes: int
) -> Moments:
    sums = SparseSums(length(kept), n_genes)
    for reading, all_cells in zip(readings, cells, strict=True):
        own = numbered_through(all_cells, n_cells, kept)
        rows = np.flatnonzero(own.max(axis=0) >= 0)
        if rows.size:
            reading.apply(sums.add, rows, own[:, rows])
    return sums.finish()


def _count_runs(n_tiles: int, n_sums: int) -> int:
    """One for each tile if sums are few, or else a power of two, which threads share evenly."""
    values_per_sum = _VALUES_PER_SUM if n_sums <= _MOST_SUMS else _VALUES_PER_SUM_IF_MANY
    tiles_per_run = count_parts(values_per_sum * n_sums, TILE_VALUES)
    return n_tiles if tiles_per_run == 1 else 2 ** (max(1, n_tiles // tiles_per_run).bit_length() - 1)


def sparse_moments(matrix: Matrix, cells: np.ndarray, n_cells: int) -> Moments:
    """`passes.moments` for a matrix whose tiling is sparse."""
    n_genes, all_cells = matrix.genes.size, len(cells) * n_cells
    rows = matrix.row_bands(cells.max(axis=0) >= 0)
    runs = shares(rows, _count_runs(len(rows), n_cells * n_genes))
    n_groups = count_parts(all_cells * n_genes, _MOST_SUMS)
    if len(rows) > 1 or len(cells) > 1:
        n_groups = max(n_groups, count_parts(matrix.runner.threads, len(runs)))
    groups = [slice(own[0], own[-1] + 1) for own in shares(range(all_cells), n_groups)]
    readings = [[matrix.reading(i) for i, _ in run] for run in runs]
    # Not shared: a cluster would put every task on the worker that holds what they share.
    masks = [[cells[:, span].copy() for _, span in run] for run in runs]
    whole = Moments.zeros(all_cells, n_genes)
    for wave in spans(len(groups), matrix.runner.threads):  # so that finished sums do not pile up on workers
        graph, outputs = matrix.graph("moments"), []
        for group in groups[wave]:
            parts = [
                graph.add(_sum_run, run, own, n_cells, group, n_genes, reads=True)
                for run, own in zip(readings, masks, strict=True)
            ]
            outputs.append(graph.merge(Moments.merged, parts))
        matrix.fill(graph, outputs, [whole[group] for group in groups[wave]])
    return whole.reshape(len(cells), n_cells, n_genes)
