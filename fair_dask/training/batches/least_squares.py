"""Per gene, gain · expression = class + batch + covariates, by least squares from the sums of the cells."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fair_dask.kernels.adjustment import Effects
from fair_dask.kernels.cell_sums import CellSums
from fair_dask.kernels.moments import Moments
from fair_dask.training.batches.design import CellDesign, Inverses
from fair_dask.training.batches.solution import Precision, Solution

_ROUNDING = 1e-11  # of a gene's sum of squares


def _patterns(design: CellDesign, counts: np.ndarray) -> tuple[np.ndarray, Inverses]:
    """Each gene's pattern of observed values. Pattern 0 is the complete one."""
    pattern = np.zeros(counts.shape[1], np.int32)
    gappy = np.flatnonzero(counts.sum(axis=0) < design.sizes.sum())
    if gappy.size == 0:
        return pattern, design.complete
    distinct, places = np.unique(counts[:, gappy].T, axis=0, return_inverse=True)
    pattern[gappy] = 1 + places.ravel()
    return pattern, design.inverses(np.vstack([design.sizes, distinct]))


def _coefficients(inverses: Inverses, pattern: np.ndarray, sides: np.ndarray) -> np.ndarray:
    coefficients = inverses.matrices[0] @ sides
    gappy = np.flatnonzero(pattern)
    for term, row in enumerate(coefficients if gappy.size else ()):
        row[gappy] = np.einsum("gt,tg->g", inverses.matrices[pattern[gappy], term], sides[:, gappy])
    return coefficients


def _covariate_products(design: CellDesign, sums: CellSums) -> np.ndarray:
    """Shape (class, column, gene): of the covariates with the values, both centred in their cells."""
    if sums.lacking is None:
        return sums.products
    moments = sums.moments[: design.sizes.size]
    filled_in = sums.lacking[: design.sizes.size] * (moments.origin + moments.offset)[:, None]
    return sums.products + (design.by_class @ filled_in.reshape(len(filled_in), -1)).reshape(
        sums.products.shape
    )


def _explained_in_cells(
    design: CellDesign, counts: np.ndarray, products: np.ndarray, slopes: np.ndarray
) -> np.ndarray:
    """Shape (class, gene): what the covariates take from the sums of squares within the cells."""
    if len(slopes) == 0:
        return np.zeros(1)
    pairs = (slopes[:, None] * slopes).reshape(len(slopes) ** 2, -1)
    of_fit = design.by_class @ (counts * (design.scatter.reshape(len(counts), -1) @ pairs))
    return 2 * (products * slopes).sum(axis=1) - of_fit


def _mean_by(counts: np.ndarray, values: np.ndarray) -> np.ndarray:
    return (counts * values).sum(axis=0) / np.maximum(counts.sum(axis=0), 1)


def _left_over(
    offsets: np.ndarray, counts: np.ndarray, gains: np.ndarray, variance: np.ndarray
) -> np.ndarray:
    """Shape (batch, gene): the part of each offset that is more likely noise, and stays in the values.

    The offsets of a gene are taken as random, with the variance that a one-way analysis gives them. A small
    batch's is then shrunk toward the mean of all, and a large one's hardly at all.
    """
    total = np.maximum(counts.sum(axis=0), 1)
    noise = variance / gains**2
    by_chance = ((counts > 0) * (1 - counts / total) * noise).sum(axis=0)
    between = np.maximum((counts * offsets**2).sum(axis=0) - by_chance, 0)
    between /= np.maximum(total - (counts**2).sum(axis=0) / total, 1)
    return gains * offsets * noise / np.maximum(noise + counts * between, 1e-300)


def _centred_means(design: CellDesign, cells: Moments) -> tuple[np.ndarray, np.ndarray]:
    """The mean of each batch, and of each cell about that. A constant gene gives exact zeros."""
    starts = np.searchsorted(design.batches, np.arange(design.n_batches))
    near = cells[starts].mean
    if np.isnan(near).any():
        near = np.nan_to_num(np.fmax.reduceat(cells.mean, starts))
    means = (cells.origin - near[design.batches]) + cells.offset
    levels = _batch_means(design, cells.count, means)
    means -= levels[design.batches]
    return near + levels, means


def _batch_means(design: CellDesign, counts: np.ndarray, of_cells: np.ndarray) -> np.ndarray:
    return (design.by_batch @ (counts * of_cells)) / np.maximum(design.by_batch @ counts, 1)


@dataclass(frozen=True)
class _Fit:
    """The least squares of a block of genes. The last axis of each array is the gene."""

    class_effects: np.ndarray
    """About the mean of all samples."""
    slopes: np.ndarray
    centres: np.ndarray
    """By batch: the value that is expected there of an average sample."""
    cell_residuals: np.ndarray
    within: np.ndarray
    """By class: the residuals' squares about their cells' means."""
    precision: Precision


def _fit(design: CellDesign, gains: np.ndarray, sums: CellSums) -> _Fit:
    cells, n_classes = sums.moments[: design.sizes.size], design.n_classes
    counts = cells.count.astype(np.float64)
    batch_means, means = _centred_means(design, cells)
    means *= gains[design.batches]
    within = design.by_class @ (cells.squares * gains[design.batches] ** 2)
    products = _covariate_products(design, sums) * (within > 0)[:, None]
    all_squares = within.sum(axis=0) + (counts * means**2).sum(axis=0)

    pattern, inverses = _patterns(design, cells.count)
    sides = design.terms.T @ (counts * means)
    sides[n_classes:] += products.sum(axis=0)
    coefficients = _coefficients(inverses, pattern, sides)
    coefficients *= design.sizes.sum() * coefficients**2 > _ROUNDING**2 * all_squares
    effects, slopes = coefficients[:n_classes], coefficients[n_classes:]
    effects -= _mean_by(design.by_class @ counts, effects)

    fitted = design.terms @ coefficients
    fitted_levels = _batch_means(design, counts, fitted)
    residuals = means - fitted + fitted_levels[design.batches]
    within = np.maximum(within - _explained_in_cells(design, counts, products, slopes), 0)
    left = within.sum(axis=0) + (counts * residuals**2).sum(axis=0)
    has_noise = left > _ROUNDING * all_squares
    for part in (left, within, residuals):
        part *= has_noise
    precision = _precision(design, counts, pattern, inverses, left)
    return _Fit(effects, slopes, batch_means - fitted_levels / gains, residuals, within, precision)


def _precision(
    design: CellDesign, counts: np.ndarray, pattern: np.ndarray, inverses: Inverses, squares: np.ndarray
) -> Precision:
    n_batches = np.count_nonzero(design.by_batch @ counts, axis=0)
    freedom = counts.sum(axis=0) - n_batches - inverses.ranks[pattern]
    is_told = np.abs(inverses.undetermined - inverses.undetermined[0]).max(axis=(1, 2)) < 1e-6
    variance = np.where(is_told[pattern] & (freedom > 0), squares / np.maximum(freedom, 1), np.nan)
    return Precision(variance, freedom, pattern, inverses.matrices[:, : design.n_classes, : design.n_classes])


def solve(design: CellDesign, gains: np.ndarray, sums: CellSums) -> Solution:
    """For one block of genes. `gains` has one number for each of the design's batches."""
    gains = gains[:, None]
    fit, counts = _fit(design, gains, sums), sums.moments.count[: design.sizes.size]
    in_batch = design.by_batch @ counts
    level = _mean_by(in_batch, fit.centres)
    left_over = _left_over(fit.centres - level, in_batch, gains, np.nan_to_num(fit.precision.variance))
    shifts = np.where(in_batch > 0, level - gains * fit.centres + left_over, np.nan)
    squares = fit.within + design.by_class @ (counts * (fit.cell_residuals + left_over[design.batches]) ** 2)
    in_class = (design.by_class @ counts).astype(np.int32)
    moments = Moments(in_class, np.tile(level, (design.n_classes, 1)), fit.class_effects, squares)
    others = sums.moments[design.sizes.size :].merged()  # a copy, so that the sums can go
    return Solution(moments, fit.precision, Effects(shifts, fit.slopes), others)
