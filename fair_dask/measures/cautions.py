"""What a reader of an evaluation should be told, in the terminal and in the report."""

import numpy as np
import xarray as xr

from fair_dask.measures.by_batch import Tally, holds_batches_out, tallies
from fair_dask.measures.summary import summarise

_ENOUGH_SPLITS = 5  # with fewer, an interval is wide whatever the rule
_LEAST_GAP = 0.05  # of balanced error; a smaller one changes no conclusion


def cautions(results: xr.Dataset) -> list[str]:
    notes = list(results.attrs.get("hazards", ()))
    if short := int(results["fell_short"].sum()):
        notes.append(f"In {short:,} of the fits no gene passed the threshold, and the best was used alone.")
    return notes + _against_guessing(results) + _helped_by_batches(results)


def _is_clearly_worse_within(tally: Tally) -> bool:
    return tally.within - tally.overall > max(_LEAST_GAP, 2 * tally.gap_standard_error)


def _helped_by_batches(results: xr.Dataset) -> list[str]:
    """Name the method whose balanced error owes most to the batches, if any owes them much."""
    if "batch" not in results.coords or holds_batches_out(results):
        return []
    helped = {key: tally for key, tally in tallies(results).items() if _is_clearly_worse_within(tally)}
    if not helped:
        return []
    (method, fraction), tally = max(helped.items(), key=lambda item: item[1].within - item[1].overall)
    trained = f" with {fraction:.0%} for training" if results.sizes["train_fraction"] > 1 else ""
    others = ", ".join(dict.fromkeys(name for name, _ in helped if name != method))
    also = f" The same holds for {others}." if others else ""
    return [
        f"{method}{trained} has a balanced error of {tally.overall:.1%} overall, but of {tally.within:.1%} "
        f"within batches.{also} Where class and batch go together, a rule gains from the batch alone, even "
        "after adjustment. For the error on a new study, leave each batch out in turn with "
        "--scheme leave-one-group-out --group COL."
    ]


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
