"""The scores of `Model._class_scores` as a Dask array that has yet to be computed.

Tiles are scored one by one and added as a tree, so no task holds a whole row of a wide matrix. A band of
samples depends on no other band, and on no tile that lacks the model's genes unless samples are normalised.
"""

from __future__ import annotations

import uuid
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.task_spec import Alias, Task, TaskRef

from fair_dask.data.preprocessing import Preprocessing, with_spread, with_totals
from fair_dask.engine.passes import add_up
from fair_dask.engine.runner import Graph
from fair_dask.engine.sources import Tiling, tiling_of
from fair_dask.errors import InputError
from fair_dask.kernels.moments import Moments
from fair_dask.kernels.scores import LinearScorer, MissingCounter
from fair_dask.kernels.tile_moments import row_moments
from fair_dask.kernels.tiles import BadValueError, Tile, as_tile, take_columns
from fair_dask.kernels.transform import Transform
from fair_dask.model.model import Model, note_missing_values
from fair_dask.rules.rule import Rule, stack


@dataclass(frozen=True)
class _Columns:
    """What a pass takes from one column of tiles."""

    names: np.ndarray
    at: np.ndarray | None = None
    """Where these genes are in the tile; None is all of it."""
    scorer: LinearScorer | None = None
    """None asks for each sample's moments."""

    def measure(self, tile: Tile) -> Any:
        rows = np.arange(tile.shape[0])
        if self.scorer is None:
            return row_moments(tile, np.ones(rows.size, bool))
        scorers = self.scorer, MissingCounter(self.scorer.genes)
        return np.hstack([scorer.apply(tile, rows, None) for scorer in scorers])


def _on_tile(block: Any, columns: _Columns, transform: Transform, samples: np.ndarray) -> Any:
    try:
        return columns.measure(transform.apply(take_columns(as_tile(block), columns.at)))
    except BadValueError as bad:
        gene, sample = columns.names[bad.column], samples[bad.row]
        raise InputError(f"The value of gene {gene!r} in sample {sample!r} {bad.problem}.") from None


def _finish(rule: Rule, n_genes: int, samples: np.ndarray, sums: np.ndarray | None) -> np.ndarray:
    if sums is None:
        return rule.class_scores(np.zeros((samples.size, len(rule.discriminants))))
    note_missing_values(sums[:, -1], n_genes, samples)
    return rule.class_scores(sums[:, :-1])


def _read_afresh(tiling: Tiling, i: int, j: int) -> Any:
    """A tile's own task in place of a reference to it, which would keep the tile from pass to pass."""
    tile = tiling.tile(i, j)
    task = tiling.tasks.get(tile.key) if isinstance(tile, TaskRef) else None
    while isinstance(task, Alias) and task.target != task.key:
        task = tiling.tasks.get(task.target)
    return task if isinstance(task, Task) else tile


@dataclass(frozen=True)
class _Plan:
    """The graph, and the parts of it that all bands of samples share."""

    graph: Graph
    tiling: Tiling
    steps: Preprocessing
    whole: dict[int, TaskRef]
    scored: dict[int, TaskRef]

    @classmethod
    def of(cls, model: Model, expression: xr.DataArray) -> _Plan:
        steps, names = Preprocessing.from_options(model.options), model._gene_labels["gene"]
        fills_zeros = steps.standardize_samples or not steps.start(np.ones(0, bool)).keeps_zeros
        tiling, scorer = tiling_of(expression, dense=fills_zeros), stack([model._rule], names.size)
        plan = cls(Graph("score", dict(tiling.tasks)), tiling, steps, {}, {})
        for j, (start, stop) in enumerate(pairwise(tiling.column_edges.tolist())):
            if steps.needs_all_genes:
                plan.whole[j] = plan.graph.share(_Columns(names[start:stop]))
            part = scorer.part(slice(*np.searchsorted(scorer.genes, [start, stop])))
            if part.genes.size:
                plan.scored[j] = plan.graph.share(_Columns(names[part.genes], part.genes - start, part))
        return plan

    def sums(self, i: int, n_samples: int, samples: TaskRef) -> TaskRef | None:
        """Each discriminant's sum, and the number of missing values, for one band of samples."""
        graph, start = self.graph, self.steps.start(np.ones(n_samples, bool))

        def across(
            columns: dict[int, TaskRef], how: TaskRef, merge: Callable[..., Any], step: str
        ) -> TaskRef:
            tiles = [
                graph.add(
                    _on_tile, _read_afresh(self.tiling, i, j), part, how, samples, step=step, reads=True
                )
                for j, part in columns.items()
            ]
            return graph.merge(merge, tiles)

        transform = graph.share(start)
        if self.steps.log_cpm:
            counts = across(
                self.whole, graph.share(replace(start, log2_offset=None)), Moments.merged, "totals"
            )
            transform = graph.add(with_totals, transform, counts, samples, step="scale")
        if self.steps.standardize_samples:
            spread = across(self.whole, transform, Moments.merged, "spread")
            transform = graph.add(with_spread, transform, spread, samples, step="scale")
        return across(self.scored, transform, add_up, "") if self.scored else None


def lazy_class_scores(model: Model, expression: xr.DataArray) -> da.Array:
    """Shape (sample, class). `expression` has the model's genes, in its order."""
    plan, names = _Plan.of(model, expression), expression["sample"].to_numpy()
    graph, edges = plan.graph, plan.tiling.row_edges.tolist()
    rule, name = graph.share(model._rule.without_genes()), f"class-scores-{uuid.uuid4().hex}"
    for i, (start, stop) in enumerate(pairwise(edges)):
        samples = graph.share(names[start:stop])
        sums = plan.sums(i, stop - start, samples)
        graph.tasks[name, i, 0] = Task((name, i, 0), _finish, rule, model.n_features, samples, sums)
    chunks = tuple(np.diff(edges).tolist()), (len(model.classes),)
    return da.Array(graph.tasks, name, chunks, meta=np.empty((0, 0)))
