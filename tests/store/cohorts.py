"""Small datasets, and the ways in which the tests look at a store."""

import numpy as np
import pandas as pd
import xarray as xr

from fair_dask.store.stripes import Stripe, Stripes


def cohort(n_samples=23, n_genes=17, seed=0, dtype="float64", prefix="s"):
    values = (np.random.default_rng(seed).normal(size=(n_samples, n_genes)) * 20).astype(dtype)
    coords = {
        "sample": np.array([f"{prefix}{i}" for i in range(n_samples)], object),
        "gene": np.array([f"g{j}" for j in range(n_genes)], object),
        "class": ("sample", np.array(["a", "b"], object)[np.arange(n_samples) % 2]),
    }
    return xr.Dataset({"expression": (("sample", "gene"), values)}, coords)


def sparse_cohort(*arguments, **options):
    data = cohort(*arguments, **options)
    data.expression.values[data.expression.values < 10] = 0
    return data


def stripes_of(dataset, along, size):
    other = "gene" if along == "sample" else "sample"
    values, names = dataset.expression.transpose(along, other).values, dataset[along].values
    parts = (slice(start, start + size) for start in range(0, len(names), size))
    stripes = (Stripe(values[part], pd.DataFrame(index=names[part])) for part in parts)
    return Stripes(along, pd.DataFrame(index=dataset[other].values), values.dtype, stripes)


def assert_same(found, expected):
    np.testing.assert_array_equal(found.expression.values, expected.expression.values)
    for dim in ("sample", "gene"):
        assert list(found[dim].values) == list(expected[dim].values)


def names_in(folder):
    return sorted(path.name for path in folder.iterdir())
