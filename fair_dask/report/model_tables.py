"""What a model's page and its notebook display say in words and tables."""

import numpy as np
import pandas as pd

from fair_dask.report.tables import Formats, cell, gene_columns
from fair_dask.rules.fitted import Fitted, parts_of

MOST_MEANS = 6
"""With more classes than this, a table has no column for each."""
GENE_FORMATS: Formats = {"t": ".2f", "|t|": ".2f", "q": ".2g", "weight": ".3g"}


def model_facts(model: Fitted) -> dict[str, str]:
    n = sum(model.class_sizes)
    return {
        "Method": model.method,
        "Genes kept": f"{model.n_features:,} of {parts_of(model).gene_labels['gene'].size:,}",
        "Training samples": f"{n:,}",
        "Training errors": f"{model.train_errors:,} ({model.train_errors / n:.1%})",
        **{name.replace("_", " ").capitalize(): cell(value) for name, value in model.tuned.items()},
    }


def class_sizes(model: Fitted) -> str:
    return ", ".join(
        f"{name} ({size:,})" for name, size in zip(model.classes, model.class_sizes, strict=True)
    )


def leading_genes(model: Fitted, count: int) -> pd.DataFrame:
    """The first genes in rank order, with what a biologist asks of each."""
    ranks = model.statistics["rank"].to_numpy()
    genes = np.flatnonzero(ranks <= count)
    top = model.statistics.isel(gene=genes[np.argsort(ranks[genes])])
    means, two = top["mean"].to_numpy(), len(model.classes) == 2
    highest = np.array(model.classes, object)[np.nan_to_num(means, nan=-np.inf).argmax(axis=0)]
    table = {
        "rank": top["rank"],
        **gene_columns(top),
        "kept": top["selected"],
        **({"t": top["t"]} if two else {"|t|": abs(top["t"])}),
        "q": top["q"],
        "highest in": np.where(top["t"] == 0, "", highest),
    }
    if len(model.classes) <= MOST_MEANS:
        table |= {f"mean in {name}": row for name, row in zip(model.classes, means, strict=True)}
    if two:
        table["weight"] = top["weight"]
    return pd.DataFrame({name: np.asarray(values) for name, values in table.items()})
