"""Products of a few gathered genes' residuals, for many splits at once."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import repeat

import numpy as np

from fair_dask.engine.matrix import Band, Matrix
from fair_dask.engine.passes import add_lists, groups_of, union
from fair_dask.kernels.adjustment import Adjustment, Background, Effects
from fair_dask.kernels.residuals import (
    Centring,
    residual_combination,
    residual_gram,
    residual_gram_times,
    residual_rows,
)
from fair_dask.kernels.tiles import Tile, as_tile, take_columns

PRODUCT_BYTES = 300 * 2**20
"""The most that one `Products` may take, and that the results of one graph take together."""
PANEL_BYTES = 40 * 2**20
"""A larger Z′Z is summed a panel at a time, since every task and merge holds a partial sum."""

_Kernel = Callable[[Tile, np.ndarray, np.ndarray, Centring], np.ndarray]


@dataclass(frozen=True, eq=False)
class Residuals:
    """The matrix Z of one training set: its samples × some genes, centred within class and scaled."""

    labels: np.ndarray
    """Per sample of the matrix, its class, or -1."""
    centring: Centring
    adjustment: Adjustment | None = None
    """What the values undergo first."""

    @cached_property
    def shape(self) -> tuple[int, int]:
        return int(np.count_nonzero(self.labels >= 0)), self.centring.genes.size

    @property
    def is_wide(self) -> bool:
        return self.shape[0] < self.shape[1]

    @property
    def product_bytes(self) -> int:
        return 8 * min(self.shape) * self.shape[1]

    def first(self, m: int) -> Residuals:
        """The first m columns."""
        old = self.centring
        return replace(
            self, centring=Centring(old.genes[:m], old.origin[:, :m], old.offset[:, :m], old.scale[:m])
        )

    def weighted(self, vector: np.ndarray) -> Residuals:
        """The first `len(vector)` columns, each times its entry."""
        kept = self.first(vector.size).centring
        return replace(self, centring=replace(kept, scale=kept.scale * vector))


@dataclass(frozen=True)
class Products:
    """Z′Z, held as itself or, where samples are fewer than genes, as Z."""

    values: np.ndarray
    is_gram: bool


@dataclass(frozen=True)
class _Work:
    """What a job needs in every band of rows."""

    kernel: _Kernel
    columns: np.ndarray
    centring: Centring
    effects: Effects | None

    @classmethod
    def of(cls, kernel: _Kernel, job: Residuals, band: Band) -> _Work:
        genes = job.centring.genes
        effects = None if job.adjustment is None else job.adjustment.effects.of_genes(genes)
        return cls(kernel, np.searchsorted(band.genes, genes), job.centring, effects)

    def on(self, tile: Tile, labels: np.ndarray, background: Background | None) -> np.ndarray:
        if self.effects is None or background is None:
            return self.kernel(tile, labels, self.columns, self.centring)
        values = Adjustment(background, self.effects).apply(take_columns(tile, self.columns))
        return self.kernel(as_tile(values), labels, np.arange(self.columns.size), self.centring)


def _apply_each(
    tile: Tile, work: list[_Work], labels: np.ndarray, backgrounds: list[Background | None]
) -> list[np.ndarray]:
    return list(map(_Work.on, work, repeat(tile), labels, backgrounds))


def _stack_lists(*parts: list[np.ndarray]) -> list[np.ndarray]:
    return [np.concatenate(same) for same in zip(*parts, strict=True)]


def _over_rows(
    name: str, gathered: Matrix, kernel: _Kernel, merge: Callable[..., object], jobs: Sequence[Residuals]
) -> list[np.ndarray]:
    """`kernel` on each row band, for each job."""
    if not jobs:
        return []
    graph, (band,), outputs = gathered.graph(name), gathered.bands, []
    rows = gathered.row_bands(gathered.used)
    for group in groups_of(gathered, len(rows), len(jobs)):
        work, tiles = graph.share([_Work.of(kernel, job, band) for job in jobs[group]]), []
        for i, span in rows:
            labels = np.stack([job.labels[span] for job in jobs[group]])
            backgrounds = [
                job.adjustment and job.adjustment.background.of_samples(span) for job in jobs[group]
            ]
            tiles.append(gathered.on_tile(graph, i, band, _apply_each, work, labels, backgrounds))
        outputs.append(graph.merge(merge, tiles))
    return [result for group in gathered.compute(graph, outputs) for result in group]


def gather_for(matrix: Matrix, jobs: Sequence[Residuals], spare: Sequence[np.ndarray] = ()) -> Matrix:
    """Gather the genes of all jobs at once, and the `spare` ones if there is room."""
    n_genes = matrix.gene_names.size
    return matrix.gather(union([job.centring.genes for job in jobs], n_genes), union(spare, n_genes))


def runs_that_fit(jobs: Sequence[Residuals]) -> list[slice]:
    """Runs of jobs whose products fit in memory together, with room for the partial sums."""
    runs, start, taken = [], 0, 0
    for at, job in enumerate(jobs):
        if at > start and taken + job.product_bytes > PRODUCT_BYTES // 4:
            runs.append(slice(start, at))
            start, taken = at, 0
        taken += job.product_bytes
    return [*runs, slice(start, len(jobs))]


def gram_in_panels(gathered: Matrix, job: Residuals, corner: np.ndarray | None = None) -> np.ndarray:
    """Z′Z, of which the `corner` for the first genes may be known."""
    size = job.shape[1]
    gram, start = np.empty((size, size)), 0
    if corner is not None:
        start = len(corner)
        gram[:start, :start] = corner
    while start < size:
        stop = min(size, max(start + 1, (start + math.isqrt(start**2 + PANEL_BYTES // 2)) // 2))
        kernel = partial(residual_gram, first=start)
        (panel,) = _over_rows("cross-products", gathered, kernel, add_lists, [job.first(stop)])
        gram[start:stop, :stop], gram[:start, start:stop] = panel, panel[:, :start].T
        start = stop
    return gram


def products(gathered: Matrix, jobs: Sequence[Residuals]) -> list[Products]:
    """Z′Z for each job."""
    wide = [job for job in jobs if job.is_wide]
    small = [job for job in jobs if not job.is_wide and job.product_bytes <= PANEL_BYTES]
    found = dict(zip(wide, _over_rows("residuals", gathered, residual_rows, _stack_lists, wide), strict=True))
    found.update(
        zip(small, _over_rows("cross-products", gathered, residual_gram, add_lists, small), strict=True)
    )
    return [
        Products(found[job] if job in found else gram_in_panels(gathered, job), not job.is_wide)
        for job in jobs
    ]


def gram_times(gathered: Matrix, job: Residuals, vector: np.ndarray) -> np.ndarray:
    """Z′Z·vector in one pass."""
    kernel = partial(residual_gram_times, vector=vector)
    return _over_rows("lanczos", gathered, kernel, add_lists, [job])[0]


def column_sums(gathered: Matrix, jobs: Sequence[Residuals]) -> np.ndarray:
    """The sum of Z's columns for each job, and so Zv for `job.weighted(v)`. Shape (job, sample)."""
    read = np.zeros(gathered.n_samples, bool)
    for _, span in gathered.row_bands(gathered.used):
        read[span] = True
    sums = np.zeros((len(jobs), gathered.n_samples))
    for row, values in zip(
        sums, _over_rows("combine", gathered, residual_combination, _stack_lists, jobs), strict=True
    ):
        row[read] = values
    return sums
