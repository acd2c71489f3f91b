"""The multiply pass from the right: the scores of many rules, each for its own samples."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from dask.task_spec import TaskRef

from fair_dask.engine.matrix import Band, Matrix
from fair_dask.engine.passes import add_lists, groups_of, union
from fair_dask.engine.runner import Graph, regroup
from fair_dask.kernels.adjustment import Adjustment, Background, Effects, adjusted_scores
from fair_dask.kernels.scores import Scorer
from fair_dask.kernels.tiles import Tile

Summary: TypeAlias = Callable[[np.ndarray], np.ndarray]
"""From some samples' scores to the little that is kept of each, such as its class."""

_SUMMARISED_SCORES = 2_000_000  # the most that a task holds before it summarises them


@dataclass(frozen=True)
class Scoring:
    """One job of the pass."""

    scorer: Scorer
    samples: np.ndarray
    """A mask."""
    summary: Summary | None = None
    """It takes the place of the scores, which are then never held whole."""
    adjustments: Sequence[Adjustment] = ()
    """What the values undergo first. Several share the settings of a linear scorer evenly."""


@dataclass(frozen=True)
class _Terms:
    """A job's share of one band of genes."""

    scorer: Scorer
    columns: np.ndarray | None
    effects: Sequence[Effects]

    @classmethod
    def of(cls, job: Scoring, band: Band) -> _Terms:
        start, stop = np.searchsorted(job.scorer.genes, [band.genes[0], band.genes[-1] + 1])
        part = job.scorer.part(slice(start, stop))
        columns = None if part.genes.size == band.genes.size else np.searchsorted(band.genes, part.genes)
        return cls(part, columns, [own.effects.of_genes(part.genes) for own in job.adjustments])

    def apply(self, tile: Tile, rows: np.ndarray, backgrounds: Sequence[Background]) -> np.ndarray:
        if rows.size == 0 or self.scorer.genes.size == 0:
            return np.zeros((rows.size, self.scorer.width))
        if not backgrounds:
            return self.scorer.apply(tile, rows, self.columns)
        adjustments = list(map(Adjustment, backgrounds, self.effects))
        return adjusted_scores(self.scorer, tile, rows, self.columns, adjustments)


@dataclass(frozen=True)
class _Rows:
    """A job's share of one band of samples."""

    mask: np.ndarray
    backgrounds: Sequence[Background]

    @classmethod
    def of(cls, job: Scoring, span: slice) -> _Rows:
        return cls(job.samples[span], [own.background.of_samples(span) for own in job.adjustments])

    def scores(self, tile: Tile, terms: _Terms, summary: Summary | None) -> np.ndarray:
        rows = np.flatnonzero(self.mask)
        if summary is None:
            return terms.apply(tile, rows, self.backgrounds)
        parts = np.array_split(rows, 1 + rows.size * terms.scorer.width // _SUMMARISED_SCORES)
        return np.concatenate([summary(terms.apply(tile, part, self.backgrounds)) for part in parts])


def _score_tile(
    tile: Tile, terms: list[_Terms], rows: list[_Rows], summaries: Sequence[Summary | None]
) -> list[np.ndarray]:
    return [
        own.scores(tile, part, summary) for own, part, summary in zip(rows, terms, summaries, strict=True)
    ]


def _summarise(scores: list[np.ndarray], summaries: Sequence[Summary | None]) -> list[np.ndarray]:
    return [own if summary is None else summary(own) for own, summary in zip(scores, summaries, strict=True)]


def _no_scores(widths: Sequence[int], rows: list[_Rows]) -> list[np.ndarray]:
    return [np.zeros((own.mask.sum(), width)) for width, own in zip(widths, rows, strict=True)]


def _view(matrix: Matrix, jobs: Sequence[Scoring]) -> tuple[Matrix, list[tuple[int, slice]]]:
    """The genes and the bands of rows that some job needs."""
    view = matrix.only(union([job.scorer.genes for job in jobs], matrix.gene_names.size))
    return view, view.row_bands(np.logical_or.reduce([job.samples for job in jobs]))


def score_tasks(graph: Graph, matrix: Matrix, jobs: Sequence[Scoring]) -> list[TaskRef]:
    """For each band of rows, the task that lists each job's scores."""
    view, row_bands = _view(matrix, jobs)
    terms = [(band, graph.share([_Terms.of(job, band) for job in jobs])) for band in view.bands]
    summaries, widths = [job.summary for job in jobs], [job.scorer.width for job in jobs]
    must_add_first = any(summaries) and len(terms) != 1
    unchanged = [None] * len(jobs)
    last_step = graph.share(summaries) if any(summaries) else unchanged
    in_tile = unchanged if must_add_first else last_step
    outputs = []
    for i, span in row_bands:
        rows = graph.share([_Rows.of(job, span) for job in jobs])
        tiles = [view.on_tile(graph, i, band, _score_tile, own, rows, in_tile) for band, own in terms]
        sums = graph.merge(add_lists, tiles) if tiles else graph.add(_no_scores, widths, rows)
        outputs.append(graph.add(_summarise, sums, last_step, step="summary") if must_add_first else sums)
    return outputs


def score(matrix: Matrix, jobs: Sequence[Scoring]) -> list[np.ndarray]:
    """For each job, shape (sample of its mask, width), or what its summary keeps of that."""
    view, row_bands = _view(matrix, jobs)
    graph = view.graph("score")
    groups = groups_of(view, len(row_bands) * len(view.bands), len(jobs))
    tasks = [score_tasks(graph, view, jobs[group]) for group in groups]
    by_group = regroup(view.compute(graph, [task for own in tasks for task in own]), tasks)
    return [np.concatenate(same) for bands in by_group for same in zip(*bands, strict=True)]
