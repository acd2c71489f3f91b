"""The section of a fit's report on its batches and covariates."""

from functools import partial

from fair_dask.measures.replication import FEW_SAMPLES, Replication
from fair_dask.report.batches import plots, tables
from fair_dask.report.document import Document
from fair_dask.rules.fitted import Fitted, parts_of
from fair_dask.rules.pooled import Batches
from fair_dask.wording import counted


def _class_counts(page: Document, model: Fitted, batches: Batches) -> None:
    table = tables.class_counts(batches.counts, batches.names or (), model.classes)
    table.insert(table.shape[1], "scale", 1 / batches.gains[table.index], allow_duplicates=True)
    page.table(
        table,
        "Class by batch. The classes are compared within batches, so a batch of one class says nothing "
        "about their difference. Scale is how widely a batch's values spread, relative to the others; they "
        f"are divided by it.{tables.which(len(table), len(batches.counts))}",
        formats={"scale": ".2f"},
        sortable=len(table) > 10,
    )


def _effects_caption(model: Fitted, found: Replication) -> str:
    effect = "the mean of the gene's highest class minus that of the batch's other samples"
    if len(model.classes) == 2:
        effect = f"the mean of {model.classes[0]} minus that of {model.classes[1]}"
    n_compared = plots.compared_batches(model, found).size
    part = tables.which(min(n_compared, plots.MOST_COLUMNS), n_compared, "batches that have an effect")
    return (
        f"Each gene's effect in all batches together and in each alone: {effect}, after adjustment, in "
        "pooled within-class standard deviations (SDs). A gene replicates if its row keeps one colour. An "
        f"effect in brackets has at most {FEW_SAMPLES} samples on one side, and is imprecise. A cell is "
        "blank where the batch lacks the gene or one side. Same sign counts the batches that agree with the "
        f"first column, among all that have an effect.{part} The genes were chosen on these batches, so a "
        "new study will agree less."
    )


def _effects(page: Document, model: Fitted) -> None:
    found = tables.replication_of(model)
    page.subsection("Which genes replicate")
    page.paragraph(
        f"The first {counted(found.classes.size, 'kept gene')}, batch by batch: {found.n_agreeing.sum():,} "
        f"of the {counted(found.n_compared.sum(), 'effect')} have the same sign as in all batches together."
    )
    page.plot(
        partial(plots.effects_by_batch, model),
        _effects_caption(model, found),
        alt="The effect of each of the first kept genes, in rows, in each batch.",
    )


def add_batches(page: Document, model: Fitted) -> None:
    """Nothing for a model that was not adjusted."""
    if (pooled := parts_of(model).pooled) is None:
        return
    batches = tables.batches_of(model)
    page.section("Batches" if batches else "Covariates")
    page.paragraph(
        f"{tables.adjustment(model)} These effects were estimated together with those of the classes, by "
        "least squares. The means and expression values on this page are adjusted ones."
    )
    if batches:
        _class_counts(page, model, batches)
    if pooled.covariates:
        page.table(
            tables.covariate_table(pooled.covariates),
            "The covariates that were adjusted for. A missing value counts as the training samples' average.",
        )
    if pooled.by_batch is not None:
        _effects(page, model)
    elif batches and model.n_features:
        page.paragraph("This model was saved anonymously, without its genes' effects in each batch.")
