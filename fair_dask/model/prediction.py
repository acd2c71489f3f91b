"""From new data to class scores. There is one graph, which is computed at once or handed over lazily.

Tiles are scored one by one and added as a tree, so no task holds a whole row of a wide matrix. A band of
samples depends on no other band, and on no tile that lacks the model's genes unless samples are normalised.
"""

import uuid
from functools import partial

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.task_spec import Task, TaskRef

from fair_dask.data.cohort import class_codes, labels_among, refuse_lookalikes
from fair_dask.data.gene_copies import pair_genes
from fair_dask.data.matrices import untransformed
from fair_dask.data.transforms import Transforms
from fair_dask.engine import passes
from fair_dask.engine.matrix import Matrix
from fair_dask.engine.runner import Graph
from fair_dask.errors import InputError, some_of
from fair_dask.kernels.scores import LinearScorer, WithMissingCount
from fair_dask.rules.fitted import Fitted, parts_of
from fair_dask.rules.rule import Rule, stack
from fair_dask.store.label_frames import label_frame
from fair_dask.wording import logger

_log = logger(__name__)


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


def paired_names(model: Fitted, new: pd.DataFrame, genes: np.ndarray) -> pd.Index:
    """The genes of new data, with each copy of a repeated one named as it was in training."""
    known = pd.DataFrame(dict(parts_of(model).gene_labels), dtype=object).set_index("gene")
    pairing = pair_genes(known, new)
    pairing.check(set(known.index[genes]), "the new data")
    return pairing.names


def gene_places(model: Fitted, expression: xr.DataArray, genes: np.ndarray) -> np.ndarray:
    """Each training gene's place in new data, or -1 if neither `genes` nor the transforms need it."""
    names = parts_of(model).gene_labels["gene"]
    needs_all = Transforms.of(model.options).needs_all_genes
    needed = np.arange(names.size) if needs_all else genes
    new = label_frame(expression.coords.to_dataset(), "gene")
    place = np.full(names.size, -1)
    place[needed] = paired_names(model, new, genes).get_indexer(names[needed])
    if (absent := needed[place[needed] < 0]).size:
        why = " Its samples are normalised over all genes of the training data." if needs_all else ""
        raise InputError(
            f"The data lacks {absent.size:,} of the {needed.size:,} genes that the model needs: "
            f"{some_of(names[absent].tolist())}.{why} Check that both name genes alike, "
            "or fit again on the genes that they share."
        )
    return place


def _band_scores(
    model: Fitted, expression: xr.DataArray, chosen: np.ndarray, *, lazy: bool
) -> tuple[Matrix, Graph, list[TaskRef]]:
    """For each band of samples, the task for the class scores and the number of missing values."""
    rule, transforms = parts_of(model).rule, Transforms.of(model.options)
    place = gene_places(model, expression, rule.genes)
    own = stack([rule], place.size)
    order = np.argsort(place[own.genes])
    scorer = LinearScorer(place[own.genes][order], own.weights[:, order], own.centres[:, order])
    matrix = untransformed(expression, transforms, chosen, np.sort(place[place >= 0]), lazy=lazy)
    graph = matrix.graph("score")
    matrix = passes.transform_within(graph, matrix, transforms.steps())
    summary = partial(_by_class, rule.without_genes())
    return (
        matrix,
        graph,
        passes.score_tasks(graph, matrix, [WithMissingCount(scorer)], chosen[None], [summary]),
    )


def _by_class(rule: Rule, sums: np.ndarray) -> np.ndarray:
    """Class scores in place of the discriminants' sums. The last column counts missing values."""
    return np.column_stack([rule.class_scores(sums[:, :-1]), sums[:, -1]])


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


def class_scores(model: Fitted, expression: xr.DataArray, chosen: np.ndarray) -> np.ndarray:
    """Log probabilities of the chosen samples, up to a constant each. Shape (sample, class)."""
    matrix, graph, tasks = _band_scores(model, expression, chosen, lazy=False)
    bands = matrix.compute(graph, tasks)
    return _finish(model.n_features, matrix.sample_names[chosen], *bands)


def lazy_class_scores(model: Fitted, expression: xr.DataArray) -> da.Array:
    """`class_scores` of all samples, as a Dask array that has yet to be computed."""
    matrix, graph, tasks = _band_scores(model, expression, np.ones(len(expression), bool), lazy=True)
    name = f"class-scores-{uuid.uuid4().hex}"
    for (i, span), band in zip(matrix.row_bands(matrix.used), tasks, strict=True):
        samples = matrix.sample_names[span]
        graph.tasks[name, i, 0] = Task((name, i, 0), _finish, model.n_features, samples, band)
    chunks = tuple(np.diff(matrix.tiling.row_edges).tolist()), (len(model.classes),)
    return da.Array(graph.tasks, name, chunks, meta=np.empty((0, 0)))
