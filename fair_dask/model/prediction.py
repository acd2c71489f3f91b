"""From new data to class scores. There is one graph, which is computed at once or handed over lazily.

Tiles are scored one by one and added as a tree, so no task holds a whole row of a wide matrix. A band of
samples depends on no other band, and on no tile that lacks the model's genes unless samples are normalised.
"""

import uuid
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import dask.array as da
import numpy as np
from dask.task_spec import Task, TaskRef

from fair_dask.data.cohort import class_codes, labels_among, refuse_lookalikes
from fair_dask.engine import passes
from fair_dask.engine.matrix import Matrix
from fair_dask.engine.runner import Graph
from fair_dask.errors import InputError, some_of
from fair_dask.kernels.scores import LinearScorer, WithMissingCount
from fair_dask.model.transfer import Transfer
from fair_dask.rules.fitted import Fitted
from fair_dask.rules.rule import Rule, stack
from fair_dask.wording import logger

_log = logger(__name__)

Readout: TypeAlias = Callable[[Rule, np.ndarray], np.ndarray]
"""From some samples' class scores to the columns that are kept of each."""


def true_classes(model: Fitted, labels: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Each chosen sample's position among the model's classes, or -1."""
    present, _ = labels_among(labels, chosen)
    refuse_lookalikes(model.classes, present)
    truth = class_codes(labels, model.classes, chosen)[chosen]
    if present and (truth < 0).all():
        raise InputError(
            f"The labels are {some_of(present)}, but the model's classes are {some_of(model.classes)}. "
            "Choose another --label, or leave it out."
        )
    if count := np.count_nonzero(truth < 0):
        _log.warning(
            "%s samples are unlabelled or of other classes: predicted, but not counted.", f"{count:,}"
        )
    return truth


def _band_scores(
    transfer: Transfer, chosen: np.ndarray, readout: Readout | None, *, lazy: bool
) -> tuple[Matrix, Graph, list[TaskRef]]:
    """For each band of samples, the task for what is read of the scores and the number of missing values."""
    own, place = stack([transfer.rule], transfer.place.size), transfer.place
    order = np.argsort(place[own.genes])
    scorer = LinearScorer(place[own.genes][order], own.weights[:, order], own.centres[:, order])
    matrix = transfer.untransformed(chosen, lazy=lazy)
    graph = matrix.graph("score")
    matrix = passes.transform_within(graph, matrix, transfer.steps)
    summary = partial(_by_class, transfer.rule.without_genes(), readout)
    tasks = passes.score_tasks(graph, matrix, [WithMissingCount(scorer)], chosen[None], [summary])
    return matrix, graph, tasks


def _by_class(rule: Rule, readout: Readout | None, sums: np.ndarray) -> np.ndarray:
    """Class scores in place of the discriminants' sums. The last column counts missing values."""
    scores = rule.class_scores(sums[:, :-1])
    return np.column_stack([scores if readout is None else readout(rule, scores), sums[:, -1]])


def _finish(n_genes: int, samples: np.ndarray, *bands: list[np.ndarray]) -> np.ndarray:
    missing = np.concatenate([band[:, -1] for (band,) in bands])
    if missing.any():
        count = f"{int(missing.sum()):,}"
        _log.warning("%s values of the model's genes are missing; each adds 0 to its score.", count)
    if n_genes and (blank := missing == n_genes).any():
        _log.warning(
            "These samples lack all of the model's genes, so their class is a guess: %s.",
            some_of(samples[blank].tolist()),
        )
    return np.concatenate([band[:, :-1] for (band,) in bands])


def class_scores(transfer: Transfer, chosen: np.ndarray, readout: Readout | None = None) -> np.ndarray:
    """Log probabilities of the chosen samples, up to a constant each, or what `readout` makes of them."""
    matrix, graph, tasks = _band_scores(transfer, chosen, readout, lazy=False)
    return _finish(transfer.rule.genes.size, matrix.sample_names[chosen], *matrix.compute(graph, tasks))


def lazy_class_scores(transfer: Transfer) -> da.Array:
    """`class_scores` of all samples, as a Dask array that has yet to be computed."""
    matrix, graph, tasks = _band_scores(transfer, np.ones(len(transfer.expression), bool), None, lazy=True)
    name, rule = f"class-scores-{uuid.uuid4().hex}", transfer.rule
    for (i, span), band in zip(matrix.row_bands(matrix.used), tasks, strict=True):
        graph.tasks[name, i, 0] = Task(
            (name, i, 0), _finish, rule.genes.size, matrix.sample_names[span], band
        )
    chunks = tuple(np.diff(matrix.tiling.row_edges).tolist()), (rule.n_classes,)
    return da.Array(graph.tasks, name, chunks, meta=np.empty((0, 0)))
