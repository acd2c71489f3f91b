"""A 100-gene panel beside scanpy's markers with logistic regression, and beside CellTypist.

Each peer runs this file as a script, in a process of its own under a memory cap. CellTypist needs an older
scikit-learn, so CELLTYPIST_PYTHON names the Python of its environment.
"""

from __future__ import annotations

import json
import os
import resource
import subprocess
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from benchmarks.measure import Bench

CAP_GIB = 12
_TEST_CELLS, _GENES = 10_000, 100


def _markers_and_regression(train: Any) -> Any:
    """Markers by turns over the classes, refitted as in the comparison on real data."""
    import scanpy
    from sklearn.linear_model import LogisticRegression
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    scanpy.tl.rank_genes_groups(train, "class", method="t-test", n_genes=_GENES)
    by_turns = (gene for turn in train.uns["rank_genes_groups"]["names"] for gene in turn)
    genes = list(dict.fromkeys(by_turns))[:_GENES]
    rule = make_pipeline(StandardScaler(), LogisticRegression(C=0.3, max_iter=200))
    rule.fit(train[:, genes].X.toarray(), train.obs["class"])
    return lambda test: rule.predict(test[:, genes].X.toarray())


def _celltypist(train: Any) -> Any:
    import celltypist

    model = celltypist.train(train, "class", n_jobs=2, use_SGD=True, mini_batch=True)  # its quickest way
    return lambda test: celltypist.annotate(test, model).predicted_labels["predicted_labels"].to_numpy()


def _run_peer(peer: str, path: str, n_train: str) -> None:
    """The first cells train, and the last ones test. The time covers reading, normalising and fitting."""
    resource.setrlimit(resource.RLIMIT_DATA, (CAP_GIB << 30, CAP_GIB << 30))
    import scanpy

    def cells(span: slice) -> Any:
        whole = scanpy.read_h5ad(path, backed="r")
        some = whole[slice(*span.indices(whole.n_obs))].to_memory()
        scanpy.pp.normalize_total(some, target_sum=10_000)
        scanpy.pp.log1p(some)
        return some

    test = cells(slice(-_TEST_CELLS, None))  # which also loads the compiled code
    start = time.perf_counter()
    predict = {"scanpy": _markers_and_regression, "CellTypist": _celltypist}[peer](cells(slice(int(n_train))))
    took = time.perf_counter() - start
    print(json.dumps([took, float(np.mean(np.asarray(predict(test)) != test.obs["class"].to_numpy()))]))


def _ours(path: Path, n_train: int) -> tuple[float, float]:
    import fair_dask

    data, start = fair_dask.open_dataset(path), time.perf_counter()
    number = np.arange(data.sizes["sample"])
    side = np.where(number < n_train, "train", np.where(number >= number.size - _TEST_CELLS, "test", ""))
    data = data.assign_coords(side=("sample", side.astype(object)))
    options: dict[str, Any] = {"log_cpm": True, "target_sum": 10_000, "min_class_size": 2}
    model = fair_dask.fit(
        data, "class", method="fair-panel", n_features=_GENES, where={"side": "train"}, **options
    )
    took = time.perf_counter() - start
    found = model.predict(data, where={"side": "test"})["predicted"].to_numpy()
    return took, float(np.mean(found != data["class"].to_numpy()[side == "test"]))


def peers(bench: Bench) -> None:
    """The atlas against scanpy and CellTypist, each on the most cells that fit in its memory cap."""
    from benchmarks.atlas import atlas_file
    from benchmarks.measure import header, row

    path = atlas_file(bench, 100_000, 60)
    _ours(path, 5_000)  # start-up
    columns = ("peer", "training cells", "its seconds", "ours", "faster by", "its error", "ours")
    header(f"A {_GENES}-gene panel beside the peers, under {CAP_GIB} GiB", columns)
    for peer, python in (("scanpy", sys.executable), ("CellTypist", os.environ.get("CELLTYPIST_PYTHON"))):
        for n_train in (90_000, 40_000, 20_000, 10_000) if python else ():
            command = [python, "-P", __file__, peer, str(path), str(n_train)]
            done = subprocess.run(command, capture_output=True, text=True, check=False)
            if done.returncode and "MemoryError" in done.stderr:
                continue
            if done.returncode:
                raise RuntimeError(done.stderr)
            (took, error), (our_time, our_error) = (
                json.loads(done.stdout.splitlines()[-1]),
                _ours(path, n_train),
            )
            times = f"{took:.1f}", f"{our_time:.1f}", f"{took / our_time:.1f}×"
            row(peer, f"{n_train:,}", *times, f"{error:.1%}", f"{our_error:.1%}")
            break


if __name__ == "__main__":
    _run_peer(*sys.argv[1:])
