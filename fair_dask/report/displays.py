"""How a model and an evaluation show themselves in a notebook.

A display has no script, style sheet or colour of its own, and does not import Matplotlib.
"""

from collections.abc import Mapping

import xarray as xr

from fair_dask.measures.summary import summarise
from fair_dask.report import evaluation_tables, model_tables
from fair_dask.report.document import template
from fair_dask.report.tables import Column, columns, versus
from fair_dask.rules.fitted import Fitted

_DISPLAYED_GENES, _DISPLAYED_COMPARISONS = 10, 12


def _display(title: str, lines: list[str], tables: Mapping[str, list[Column]]) -> str:
    return template("display.html").render(title=title, lines=lines, tables=tables)


def model_display(model: Fitted) -> str:
    facts = " · ".join(f"{name}: {value}" for name, value in model_tables.model_facts(model).items())
    tables = {}
    if shown := min(model.n_features, _DISPLAYED_GENES):
        more = f"The first {shown} of {model.n_features:,} kept genes. " if shown < model.n_features else ""
        genes = model_tables.leading_genes(model, shown).drop(columns="kept")
        tables[f"{more}gene_table() has all genes."] = columns(genes, model_tables.GENE_FORMATS)
    return _display(f"fair_dask.Model: {model_tables.class_sizes(model)}", [facts], tables)


def evaluation_display(results: xr.Dataset) -> str:
    summary = evaluation_tables.summary_table(summarise(results))
    tables = {"On held-out samples; summary() has more.": summary}
    if results.sizes["rule"] > 1:
        compared = evaluation_tables.comparison_table(results)
        note = "Differences in error, in percentage points, from comparisons()."
        if len(compared) > _DISPLAYED_COMPARISONS:
            note = f"The last {_DISPLAYED_COMPARISONS} of {len(compared)}. {note}"
        tables[note] = compared.tail(_DISPLAYED_COMPARISONS)
    return _display(
        f"fair_dask.Evaluation: {versus(results['class'].to_numpy().tolist())}",
        [evaluation_tables.design(results)],
        {note: columns(table, evaluation_tables.FORMATS) for note, table in tables.items()},
    )
