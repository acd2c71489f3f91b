"""Errors and gene counts of our methods and of scikit-learn's, on the same splits."""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import fair_dask
from benchmarks.measure import SPLITS, Bench, header, row, verdict
from fair_dask.paper.simulation import Population

SETS = ("leukemia", "prostate", "lung", "colon", "lymphoma", "breast")
OURS = ("fair", "fair-cv", "fair-lda", "nsc")
PEERS = ("L1 logistic", "L2 logistic", "linear SVM")


def open_set(bench: Bench, name: str) -> xr.Dataset:
    matrix, sheet = bench.files(name)
    data = fair_dask.open_dataset(matrix, sample_sheet=sheet).load()
    # Prostate's test samples come from another experiment, on another scale.
    return data.isel(sample=(data["split"] == "train").to_numpy()) if name == "prostate" else data


def _peer(name: str, strength: float) -> Any:
    from sklearn.linear_model import LogisticRegression
    from sklearn.svm import SVC

    if name == "L1 logistic":
        return LogisticRegression(C=strength, l1_ratio=1, solver="liblinear", tol=1e-3, random_state=0)
    return (
        LogisticRegression(C=strength, max_iter=500)
        if name == "L2 logistic"
        else SVC(C=strength, kernel="linear")
    )


_STRENGTHS = {
    "L1 logistic": np.logspace(-1, 2, 7),
    "L2 logistic": np.logspace(-4, 1, 6),
    "linear SVM": np.logspace(-5, 0, 6),
}


def _tuned_peers(x: np.ndarray, y: np.ndarray, train: np.ndarray) -> list[tuple[float, int]]:
    """Each peer's test error and gene count, with genes standardised and C tuned in five folds."""
    from sklearn.model_selection import GridSearchCV, StratifiedKFold

    scaled = (x - x[train].mean(axis=0)) / x[train].std(axis=0)
    # An L2 penalty sees only the span of the training samples; working there is exact and far quicker.
    spanned = scaled @ np.linalg.qr(scaled[train].T)[0]
    found = []
    for name in PEERS:
        values = scaled if name == "L1 logistic" else spanned
        folds = StratifiedKFold(5, shuffle=True, random_state=0)
        scoring = "accuracy" if name == "linear SVM" else "neg_log_loss"
        search = GridSearchCV(_peer(name, 1), {"C": _STRENGTHS[name]}, cv=folds, scoring=scoring)
        with warnings.catch_warnings(action="ignore"):
            best = search.fit(values[train], y[train]).best_estimator_
        genes = np.count_nonzero(best.coef_) if name == "L1 logistic" else x.shape[1]
        found.append((1 - best.score(values[~train], y[~train]), genes))
    return found


def _compare(data: xr.Dataset, client: Any) -> pd.DataFrame:
    """Mean error and median genes by method."""
    results = fair_dask.evaluate(data, "class", methods=OURS, standardize_samples=True, **SPLITS)
    x, y = data["expression"].to_numpy(), data["class"].to_numpy().astype(str)
    x = client.scatter((x - x.mean(axis=1, keepdims=True)) / x.std(axis=1, ddof=1, keepdims=True))
    futures = [client.submit(_tuned_peers, x, y, train) for train in results["is_train"].to_numpy()[0]]
    theirs, summary = np.array(client.gather(futures)), results.summary().droplevel("train_fraction")
    table = pd.DataFrame(
        {"error": theirs[..., 0].mean(axis=0), "n_features": np.median(theirs[..., 1], axis=0)}, PEERS
    )
    return pd.concat([summary[["error", "n_features"]], table])


def real_data(bench: Bench) -> None:
    """Six two-class sets: 100 splits, 60% for training, samples standardised. Takes 20 minutes."""
    sets = {name: open_set(bench, name) for name in SETS}
    with fair_dask.connect("local", workers=2) as client:
        tables = {name: _compare(data, client) for name, data in sets.items()}
    errors, genes = (
        pd.DataFrame({n: t[column] for n, t in tables.items()}) for column in ("error", "n_features")
    )
    header("Test error in % (median genes)", ("method", *SETS, "mean"))
    for method in errors.index:
        cells = [f"{100 * errors.at[method, name]:.1f} ({genes.at[method, name]:,.0f})" for name in SETS]
        row(method, *cells, f"{100 * errors.loc[method].mean():.2f}")
    means = errors.mean(axis=1)
    rival = means.drop("fair-lda").idxmin()
    header("fair-lda against the others")
    verdict("mean error below fair's", 100 * (1 - means["fair-lda"] / means["fair"]), "%", least=20)
    verdict(
        f"mean error below the best other ({rival})",
        100 * (1 - means["fair-lda"] / means[rival]),
        "%",
        least=10,
    )


def four_classes(bench: Bench) -> None:
    """srbct, on the same terms."""
    header("Four classes")
    four = fair_dask.evaluate(
        open_set(bench, "srbct"), "class", methods=OURS, standardize_samples=True, **SPLITS
    )
    error = 100 * four.summary().droplevel("train_fraction")["error"]
    verdict(
        f"srbct: {error['fair-lda']:.2f}% against nsc's {error['nsc']:.2f}%",
        error["fair-lda"] - error["nsc"],
        " points",
        most=1,
    )


def calibration(bench: Bench) -> None:
    """Held-out probabilities on the six sets, raw and calibrated, and what a limited panel costs."""
    sets = [open_set(bench, name) for name in SETS]
    header("Means over the six sets", ("method", "options", "error in %", "log loss", "calibration error"))
    for methods, options in (
        (("ir", "fair", "nsc", "fair-cv", "fair-hc", "fair-fdr", "fair-lda"), {}),
        (("ir", "fair", "nsc"), {"calibrate": True}),
        (("fair-lda", "nsc"), {"max_features": 100}),
        (("fair-lda", "nsc"), {"max_features": 20}),
    ):
        common: dict[str, Any] = {"methods": methods, "standardize_samples": True, **SPLITS, **options}
        mean = sum(fair_dask.evaluate(data, "class", **common).summary() for data in sets) / len(sets)
        flags = " ".join(
            f"`--{k.replace('_', '-')}{'' if v is True else f' {v}'}`" for k, v in options.items()
        )
        for (method, _), found in mean.iterrows():
            row(
                method,
                flags,
                f"{100 * found['error']:.1f}",
                f"{found['log_loss']:.2f}",
                f"{found['calibration_error']:.3f}",
            )


def bayes_error(population: Population) -> float:
    """The least possible error if the noise were Gaussian: 1 − Φ(√(α′Σ⁻¹α) / 2)."""
    difference, loadings = population.parameters()
    own = 1 - (loadings**2).sum(axis=1)
    along = loadings.T @ (difference / own)
    core = np.eye(4) + loadings.T @ (loadings / own[:, None])
    distance = difference @ (difference / own) - along @ np.linalg.solve(core, along)  # Woodbury's identity
    return 0.5 * math.erfc(math.sqrt(distance / 8))


def large_cohort(bench: Bench) -> None:
    """Fitted on 10,000 × 20,000 at signal scale 0.1, and tested on 40,000 new samples."""
    store, bayes = bench.cohort(signal_scale=0.1), 100 * bayes_error(Population(20_000, 0.1))
    new = fair_dask.simulate(40_000, 20_000, signal_scale=0.1, repetition=1)
    models = {method: fair_dask.fit(store, "class", method=method) for method in OURS}
    new = new.sel(gene=sorted({gene for model in models.values() for gene in model.genes})).persist()
    header(f"Large cohort: the Gaussian Bayes error is {bayes:.2f}%")
    for method, model in models.items():
        error = 100 * model.predict(new, label="class").attrs["errors"] / 40_000
        work = f"{method}: {error:.2f}% with {model.n_features:,} genes, above Bayes by"
        verdict(work, error - bayes, " points", most=1.5 if method == "fair-lda" else None)
