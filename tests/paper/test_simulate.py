import anndata
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from scipy.sparse.csgraph import connected_components

import fair_dask
from benchmarks.accuracy import bayes_error
from fair_dask.engine.blocks import source_of
from fair_dask.kernels.tiles import dense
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


@pytest.mark.parametrize(("n_classes", "counts"), [(7, True), (7, False), (2, True)])
def test_an_atlas_does_not_depend_on_how_it_is_cut(n_classes, counts):
    def values(**options):
        return fair_dask.simulate(330, 1500, n_classes=n_classes, counts=counts, **options)["expression"]

    whole = values().values
    source = source_of(values())
    assert source.sparse == counts
    for part in np.s_[1:2, 999:1001], np.s_[97:305, 7:], np.s_[5:5, :]:
        block = source.read(*part)
        np.testing.assert_array_equal(block.toarray() if counts else block, whole[part])
    assert not np.array_equal(values(repetition=1), whole)


def test_an_atlas_has_uneven_classes_and_sparse_counts():
    atlas = fair_dask.simulate(5000, 20_000, n_classes=60, counts=True)
    sizes = atlas["class"].to_pandas().value_counts()
    assert (len(sizes), len(set(atlas["family"].values))) == (60, 12)
    assert 20 <= sizes.min() < sizes.max() / 20
    counts = source_of(atlas["expression"]).read(slice(0, 500), slice(None))
    assert 0.045 < counts.nnz / 500 / 20_000 < 0.065
    assert set(counts.data % 1) == {0}
    assert counts.sum(axis=1).max() > 3 * counts.sum(axis=1).min()


@pytest.mark.parametrize("counts", [True, False])
def test_a_class_is_highest_in_its_own_markers(counts):
    atlas = fair_dask.simulate(600, 800, n_classes=10, counts=counts, repetition=3).load()
    for name in set(atlas["class"].values):
        marks = [name in text.split() for text in atlas["marker_of"].values]
        means = atlas["expression"][:, marks].sum("gene").groupby("class").mean()
        assert means.idxmax() == name


def test_counts_go_to_a_sparse_store(cli, tmp_path):
    options = "--n-samples", 250, "--n-genes", 300, "--n-classes", 6, "--counts"
    cli("simulate", tmp_path / "s", *options, "--workers", 2)
    cells = anndata.read_zarr(tmp_path / "s")
    expected = fair_dask.simulate(250, 300, n_classes=6, counts=True)
    np.testing.assert_array_equal(cells.X.toarray(), expected["expression"])
    assert list(cells.obs["class"]) == list(expected["class"].values)


@pytest.mark.parametrize(("n_classes", "message"), [(1, "at least 2"), (11, "cannot fill 11 classes")])
def test_impossible_numbers_of_classes(n_classes, message):
    with pytest.raises(fair_dask.InputError, match=message):
        fair_dask.simulate(10, 5, n_classes=n_classes)


KINDS = [{}, {"n_classes": 7}, {"n_classes": 7, "counts": True}]


def test_one_batch_is_no_batch():
    one = fair_dask.simulate(20, 30, n_batches=1)
    assert "batch" not in one.coords
    np.testing.assert_array_equal(one["expression"], Population(30).draw(slice(0, 20)).astype(np.float32))


@pytest.mark.parametrize("kind", KINDS)
def test_batches_do_not_depend_on_how_the_matrix_is_cut(kind):
    expression = fair_dask.simulate(330, 1500, n_batches=5, **kind)["expression"]
    whole = expression.values
    for part in np.s_[1:2, 999:1001], np.s_[97:305, 7:], np.s_[5:5, :]:
        np.testing.assert_array_equal(dense(source_of(expression).read(*part)), whole[part])


@pytest.mark.parametrize(("n_samples", "n_classes"), [(20, 2), (1000, 2), (100, 20), (1000, 60)])
def test_batches_follow_each_other_and_link_all_classes(n_samples, n_classes):
    cohort = fair_dask.simulate(n_samples, 5, n_classes=n_classes, n_batches=10)
    table = pd.crosstab(cohort["batch"].values, cohort["class"].values).to_numpy()
    assert list(cohort["batch"].values) == sorted(cohort["batch"].values)
    assert table.shape == (10, n_classes)
    assert (table > 0).sum(axis=1).min() >= 2
    assert connected_components(table.T @ table)[0] == 1


def test_batches_differ_in_size_mix_offset_and_scale():
    def cohort(**options):
        return fair_dask.simulate(3000, 60, n_batches=8, signal_fraction=0.5, **options).load()

    def offsets(data):
        return data["expression"][data["class"] == "B"].groupby("batch").mean().values.ravel()

    first = cohort()
    table = pd.crosstab(first["batch"].values, first["class"].values)
    assert table.sum(axis=1).max() > 2 * table.sum(axis=1).min()
    assert np.ptp(table["A"] / table.sum(axis=1)) > 0.4
    scales = first["expression"][first["class"] == "B"].groupby("batch").std().mean("gene")
    assert scales.max() > 1.3 * scales.min()
    means = first["expression"].groupby(["batch", "class"]).mean()
    difference = ((means.sel({"class": "A"}) - means.sel({"class": "B"})) / scales).mean("batch")
    np.testing.assert_allclose(difference, first["true_difference"], atol=0.2)
    again = cohort(repetition=1)
    assert not np.array_equal(again["expression"], first["expression"])
    assert np.corrcoef(offsets(first), offsets(again))[0, 1] > 0.9
    assert abs(np.corrcoef(offsets(first), offsets(cohort(seed=1)))[0, 1]) < 0.2


def test_a_batch_multiplies_counts_which_stay_whole_and_sparse(cli, tmp_path):
    options = "--n-samples", 600, "--n-genes", 1000, "--signal-fraction", 0, "--n-batches", 2, "--counts"
    cli("simulate", tmp_path / "s", *options, "--workers", 2)
    cells = anndata.read_zarr(tmp_path / "s")
    assert set(cells.X.data % 1) == {0}
    assert cells.X.data.min() == 1
    assert cells.X.nnz < 0.15 * 600 * 1000
    means = cells.to_df().groupby(cells.obs["batch"], observed=True).mean()
    common = means.loc[:, means.min() > 0.2]
    assert 0.45 < np.log(common.iloc[0] / common.iloc[1]).std() < 0.9


@pytest.mark.parametrize(
    ("n_batches", "message"),
    [(0, "at least 1"), (2.5, "whole number"), (6, "cannot fill 6 batches"), (10**12, "cannot fill")],
)
def test_impossible_numbers_of_batches(n_batches, message):
    with pytest.raises(fair_dask.InputError, match=message):
        fair_dask.simulate(10, 5, n_batches=n_batches)
