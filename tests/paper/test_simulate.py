import numpy as np
import pytest
import xarray as xr
from scipy import stats

import fair_dask
from benchmarks.accuracy import bayes_error
from fair_dask.paper.simulation import Population


def test_values_do_not_depend_on_how_the_matrix_is_cut():
    population = Population(2500, seed=4)
    whole = population.draw(slice(0, 330))
    for rows, genes in [(slice(1, 2), slice(999, 1001)), (slice(97, 305), slice(7, 2500))]:
        np.testing.assert_array_equal(population.draw(rows, genes), whole[rows, genes])
    assert not np.array_equal(population.draw(slice(0, 330), repetition=1), whole)


def test_the_store_does_not_depend_on_the_workers(cli, tmp_path):
    for workers in (1, 3):
        cli(
            "simulate", tmp_path / str(workers), "--n-samples", 120, "--n-genes", 40_000, "--workers", workers
        )
    one, three = (xr.open_zarr(tmp_path / name) for name in "13")
    assert one["expression"].dtype == np.float32
    assert one["expression"].data.npartitions > 1
    np.testing.assert_array_equal(one["expression"], three["expression"])
    np.testing.assert_array_equal(one["expression"], fair_dask.simulate(120, 40_000)["expression"])


def test_the_samples_follow_the_papers_model():
    population = Population(30, signal_fraction=0.5)
    difference, loadings = population.parameters()
    x = population.draw(slice(0, 60_000))
    sigma = loadings @ loadings.T
    np.fill_diagonal(sigma, 1)
    np.testing.assert_allclose(x[::2].mean(axis=0), difference, atol=0.03)
    np.testing.assert_allclose(x[1::2].mean(axis=0), 0, atol=0.03)
    np.testing.assert_allclose(np.cov(x[1::2].T), sigma, atol=0.04)
    np.testing.assert_array_equal(loadings[:, :3] > 0, np.repeat(np.eye(3), 10, axis=0))
    distance = np.sqrt(difference @ np.linalg.solve(sigma, difference))
    assert bayes_error(population) == pytest.approx(stats.norm.sf(distance / 2))


def test_the_means_are_sparse_and_laplace():
    difference, _ = Population(300_000).parameters()
    assert (difference != 0).mean() == pytest.approx(0.02, abs=0.001)
    assert np.abs(difference[difference != 0]).mean() == pytest.approx(0.5, abs=0.02)
