"""A model that can be shared: it holds no training sample's name or values."""

from dataclasses import replace

import numpy as np

from fair_dask.errors import some_of
from fair_dask.kernels.moments import Moments
from fair_dask.rules.fitted import Fitted, Preview, parts_of
from fair_dask.rules.pooled import Pooled
from fair_dask.wording import logger

_log = logger(__name__)

_FEW_SAMPLES = 5


def without_samples(model: Fitted) -> Fitted:
    """Without the heat map, the data's path, and the conditions and warnings that may name samples."""
    parts = parts_of(model)
    if small := [name for name, n in zip(model.classes, model.class_sizes, strict=True) if n < _FEW_SAMPLES]:
        _log.warning("The means of so small a class as %s still say much about its samples.", some_of(small))
    old = parts.moments  # whose origins are the values of single samples
    moments = Moments(old.count, old.origin + old.offset, np.zeros(old.offset.shape), old.squares)
    preview = Preview(parts.preview.samples[:0], parts.preview.labels[:0], parts.preview.values[:0])
    options = {**model.options, "where": {}}
    pooled = parts.pooled and _without_batch_means(parts.pooled)
    parts = replace(parts, moments=moments, preview=preview, pooled=pooled, hazards=())
    return replace(model, options=options, source=None, _parts=parts)


def _without_batch_means(pooled: Pooled) -> Pooled:
    """The batches' names and offsets stay, as predictions need them."""
    sizes = pooled.batches.counts.sum(axis=1)
    if small := [
        name for name, n in zip(pooled.batches.names or (), sizes, strict=False) if n < _FEW_SAMPLES
    ]:
        _log.warning(
            "The offsets of so small a batch as %s still say much about its samples.", some_of(small)
        )
    return replace(pooled, by_batch=None)
