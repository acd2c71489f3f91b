"""Sparse counts in many classes, from an h5ad file, and the exact m where genes are weak."""

from __future__ import annotations

import json
import logging
import sys
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

import fair_dask
from benchmarks.measure import Bench, header, process, row, seconds, verdict
from fair_dask.engine.blocks import source_of
from fair_dask.engine.chunking import spans
from fair_dask.store.dataset import write_store

_GENES = 20_000
_COUNTS = {"log_cpm": True, "target_sum": 10_000}
_PANEL = {"method": "fair-panel", **_COUNTS}


def atlas_file(bench: Bench, n_cells: int, n_classes: int) -> Path:
    """A simulated atlas as a CSR h5ad, written once and a band at a time."""
    import anndata
    import h5py

    path = bench.scratch / f"atlas-{n_cells}-{n_classes}.h5ad"
    if path.exists():
        return path
    data = fair_dask.simulate(n_cells, _GENES, n_classes=n_classes, counts=True)
    source = source_of(data["expression"])
    assert source is not None
    cells, genes = (pd.Index(data[name].to_numpy(), dtype=object) for name in ("sample", "gene"))
    obs = pd.DataFrame({"class": pd.Categorical(data["class"].to_numpy())}, cells)
    draft = path.with_suffix(".part")
    anndata.AnnData(obs=obs, var=pd.DataFrame(index=genes)).write_h5ad(draft)
    with h5py.File(draft, "a") as root:
        group = root.create_group("X")
        group.attrs.update(
            {"encoding-type": "csr_matrix", "encoding-version": "0.1.0", "shape": source.shape}
        )
        vectors = [
            group.create_dataset(name, (0,), dtype, maxshape=(None,), chunks=(2**15,))
            for name, dtype in (("data", "float32"), ("indices", "int32"))
        ]
        lengths = [np.zeros(1, np.int64)]
        for rows in spans(n_cells, source.tile_shape[0]):
            band = source.read(rows, slice(0, _GENES))
            lengths.append(np.diff(band.indptr))
            for vector, values in zip(vectors, (band.data, band.indices), strict=True):
                vector.resize((vector.size + values.size,))
                vector[vector.size - values.size :] = values
        group["indptr"] = np.cumsum(np.concatenate(lengths))
    return draft.rename(path)


def _read(path: Path) -> None:
    import h5py

    with h5py.File(path) as root:
        root["X/data"][:], root["X/indices"][:]


_FITS = {
    "100-gene panel": {"n_features": 100, **_PANEL},
    "200-gene panel": {"n_features": 200, **_PANEL},
    "default panel": _PANEL,
    "cross-validated nsc": {"method": "nsc", **_COUNTS},
}


def _do(work: str, path: Path, folder: Path) -> dict[str, object]:
    """Seconds for one piece of work, and a fit's genes. Saving counts for memory, and not for time."""
    if work in _FITS:
        models = []
        took = seconds(lambda: models.append(fair_dask.fit(path, "class", **_FITS[work])))
        models[0].save(folder / work, overwrite=True)
        return {"seconds": took, "genes": models[0].genes}
    if work == "class_statistics":
        return {"seconds": seconds(partial(fair_dask.class_statistics, path, "class", **_COUNTS))}
    if work == "predicting with a panel":
        return {"seconds": seconds(partial(fair_dask.load_model(folder / "100-gene panel").predict, path))}
    options = {"methods": "fair-panel", "n_features": 100, "splits": 10, "train_fraction": 0.8, **_COUNTS}
    return {"seconds": seconds(partial(fair_dask.evaluate, path, "class", **options))}


def _in_a_process(bench: Bench, work: str, path: Path, where: str = "threads", runs: int = 1) -> dict:
    """What `_do` gives in a process of its own, with the peak memory of that."""
    peak = process("-m", "benchmarks.atlas", work, path, bench.scratch, where, runs).peak_gb
    return json.loads((bench.scratch / "result.json").read_text()) | {"peak": peak}


def _main(work: str, path: str, folder: str, where: str, runs: str) -> None:
    """Start-up is left out by a first fit on a few cells, which loads the libraries and compiled loops."""
    logging.disable(logging.WARNING)
    with (
        dask.config.set(num_workers=2),
        fair_dask.connect("local", workers=2) if where != "threads" else nullcontext(),
    ):
        few = atlas_file(Bench(Path(folder), Path(), 1), 2_000, 4)
        fair_dask.fit(few, "class", **_FITS.get(work, _FITS["100-gene panel"]) | {"max_features": 200})
        results = [_do(work, Path(path), Path(folder)) for _ in range(int(runs))]
    median = sorted(results, key=lambda result: result["seconds"])[len(results) // 2]
    (Path(folder) / "result.json").write_text(json.dumps(median))


def hundred_thousand(bench: Bench) -> None:
    """100,000 cells in 60 classes, in reads of the h5ad and in memory."""
    path = atlas_file(bench, 100_000, 60)
    atlas_file(bench, 2_000, 4)
    read = bench.medians(read=partial(_read, path))["read"]
    header("100,000 cells × 20,000 genes in 60 classes")
    for work, target, runs in (
        ("class_statistics", 3, bench.repeats),
        ("100-gene panel", 12, 1),
        ("default panel", 40, 1),
        ("cross-validated nsc", 40, 1),
        ("predicting with a panel", 2, bench.repeats),
        ("ten splits of a 100-gene panel", 50, 1),
    ):
        found = _in_a_process(bench, work, path, runs=runs)
        verdict(work, found["seconds"] / read, " reads", found["seconds"], read, most=target)
        verdict(f"{work}, peak memory", found["peak"], " GB", most=1.5)


def million(bench: Bench) -> None:
    """1,000,000 cells in 300 classes, on threads and on a local cluster. It writes 9 GB."""
    small, large = atlas_file(bench, 100_000, 60), atlas_file(bench, 1_000_000, 300)
    atlas_file(bench, 2_000, 4)
    header("A 200-gene panel of 1,000,000 cells in 300 classes, beside 100,000 in 60")
    genes = []
    for where in ("threads", "a local cluster"):
        base, found = (_in_a_process(bench, "200-gene panel", path, where) for path in (small, large))
        ratio = found["seconds"] / base["seconds"]
        verdict(f"time on {where}", ratio, "×", found["seconds"], base["seconds"], most=20)
        verdict(f"peak memory on {where}", found["peak"], " GB", most=3)
        genes.append(found["genes"])
    row("the same genes on both", "yes" if genes[0] == genes[1] else "no **missed**", "yes", "")


def _weak_cohort(bench: Bench, n_samples: int = 10_000) -> Path:
    """Independent standard normal values, whose class means differ by amounts of SD 0.02."""
    store = bench.scratch / "weak.zarr"
    if not store.exists():
        first = np.arange(n_samples) % 2 == 0
        noise = da.random.default_rng(0).standard_normal((n_samples, _GENES), chunks=2000, dtype=np.float32)
        differences = np.random.default_rng(1).normal(0, 0.02, _GENES).astype(np.float32)
        values = noise + da.from_array(first[:, None], 2000) * differences
        labels = {
            "sample": [f"s{i}" for i in range(n_samples)],
            "gene": [f"g{j}" for j in range(_GENES)],
            "class": ("sample", np.where(first, "A", "B")),
        }
        write_store(
            fair_dask.open_dataset(xr.Dataset({"expression": (("sample", "gene"), values)}, labels)), store
        )
    return store


def exact_m(bench: Bench) -> None:
    """The exact m of (4.3) with weak, independent genes, beside a fit of fixed size."""
    store, models = _weak_cohort(bench), []
    fixed = bench.medians(fixed=lambda: fair_dask.fit(store, "class", n_features=100))["fixed"]
    exact = seconds(lambda: models.append(fair_dask.fit(store, "class")))
    header("The exact m with weak, independent genes")
    verdict(f"exact m = {models[0].n_features:,}, beside 100 genes", exact / fixed, "×", exact, fixed, most=4)


if __name__ == "__main__":
    _main(*sys.argv[1:])
