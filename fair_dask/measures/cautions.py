"""What a reader of an evaluation should be told, in the terminal and in the report."""

import numpy as np
import xarray as xr

from fair_dask.measures.summary import summarise

_ENOUGH_SPLITS = 5  # with fewer, an interval is wide whatever the rule


def cautions(results: xr.Dataset) -> list[str]:
    notes = list(results.attrs.get("hazards", ()))
    if short := int(results["fell_short"].sum()):
        notes.append(f"In {short:,} of the fits no gene passed the threshold, and the best was used alone.")
    return notes + _against_guessing(results)


def _against_guessing(results: xr.Dataset) -> list[str]:
    """Name each method whose error is not clearly below that of always answering the largest class."""
    largest = str(results["label"].to_series().value_counts().idxmax())
    tested = results["confusion"].isel(rule=0).sum("predicted_class")
    guessing = (1 - tested.sel({"class": largest}) / tested.sum("class")).mean("split").to_numpy()
    notes = []
    for method, rows in summarise(results).groupby("method", sort=False):
        most = rows["error_high" if results.sizes["split"] >= _ENOUGH_SPLITS else "error"]
        doubtful = most.to_numpy() >= guessing - 1e-12
        if not doubtful.any():
            continue
        at = int(np.where(doubtful, results["train_fraction"], 0).argmax())
        row = rows.iloc[at]
        verdict = "does no better" if row["error"] >= guessing[at] - 1e-12 else "is not clearly better"
        trained = f" with {rows.index[at][1]:.0%} for training" if len(rows) > 1 else ""
        notes.append(
            f"{method} {verdict} than always guessing the largest class, {largest!r}{trained}: it errs "
            f"{row['error']:.1%} against {guessing[at]:.1%}. Its balanced error is "
            f"{row['balanced_error']:.1%}, where guessing has {1 - 1 / results.sizes['class']:.0%}."
        )
    return notes
