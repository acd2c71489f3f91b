"""report.html of a fit."""

from functools import partial

from fair_dask.report import model_plots as plots
from fair_dask.report.axes import LISTED
from fair_dask.report.document import Document
from fair_dask.report.model_tables import GENE_FORMATS, class_sizes, leading_genes, model_facts
from fair_dask.report.tables import versus
from fair_dask.rules.fitted import Fitted, parts_of
from fair_dask.rules.methods import METHODS, method_named
from fair_dask.wording import counted

_LEAST_ROWS, _MOST_ROWS = 100, 1000

_CURVES = {
    "criterion (4.3)": (
        "Genes are added in order of |t|. FAIR's criterion rises while they bring new signal, and falls once "
        "they mostly bring noise or repeat each other. The ring marks its maximum. It is exact "
        "at the markers; elsewhere the line is an upper bound, which shows that nothing scores higher."
    ),
    "higher criticism": (
        "Higher criticism shows how far the smallest p-values outnumber those expected by chance. The ring "
        "marks its maximum, and the genes up to there are kept."
    ),
}
_BY_VALIDATION = (
    "The error on training samples that were held out in turn; lower is better. The ring marks the choice, "
    "and a flat stretch means that its neighbours do about as well. The error at the ring is optimistic, "
    "as the choice was made to suit it."
)


def _curve_caption(model: Fitted) -> str:
    curves = parts_of(model).rule.curves
    parts = [_CURVES.get(curves[0].y_name, _BY_VALIDATION)]
    if curves[0].y_name.startswith("smoothed"):
        parts.append("Smoothing counts a narrow decision as part of an error.")
    parts.append(method_named(model.method).tuning)
    if len(curves) > 1:
        parts.append("Each pair of classes chooses its own genes, and the model keeps all of them.")
    if len(curves) > plots.MOST_SERIES:
        parts.append("With so many pairs, only the choices have a marker.")
    return " ".join(filter(None, parts))


def _selection(page: Document, model: Fitted) -> None:
    page.section("Choosing the genes")
    if parts_of(model).rule.curves:
        curve = parts_of(model).rule.curves[0]
        page.plot(
            partial(plots.tuning_curve, model),
            _curve_caption(model),
            alt=f"Line plot of the {curve.y_name} against the {curve.x_name}, with the choice marked.",
        )
    elif model.method in METHODS and not method_named(model.method).selects:
        page.paragraph("The independence rule selects nothing: it uses every gene that varies.")
    else:
        page.paragraph("The options set the number of genes or a cut-off for them, so nothing was tuned.")
    reading = (
        "The dashed line is roughly what chance would give if no gene differed. Genes that stand out beyond "
        "it are likely to differ in truth."
        if len(model.classes) == 2
        else "Each gene is counted once, for the pair of classes that it separates best."
    )
    page.plot(
        partial(plots.t_statistics, model),
        "A gene's t-statistic is the difference between two class means in standard errors: the further from "
        f"0, the clearer the difference. {reading} Constant genes are left out.",
        alt="Histogram of the t-statistics of all genes, with the kept genes highlighted.",
    )


def _first(shown: int, model: Fitted) -> str:
    if shown < model.n_features:
        return f"The first {shown} of the {model.n_features:,} kept genes"
    return "The kept gene" if model.n_features == 1 else f"The {model.n_features} kept genes"


def _expression(page: Document, model: Fitted) -> None:
    page.section("Expression of the kept genes")
    (n_samples, n_genes), n = parts_of(model).preview.values.shape, sum(model.class_sizes)
    samples = (
        f"all {n:,} training samples" if n_samples == n else f"{n_samples} of the {n:,} training samples"
    )
    page.plot(
        partial(plots.heat_map, model),
        f"{_first(n_genes, model)} in {samples}, in columns. Red is above the gene's mean and blue is "
        "below, in standard deviations (SDs); white is average or missing. A good marker changes colour at a "
        "border between classes, and a column unlike its neighbours is an atypical sample. The genes were "
        "picked for separating these very samples, so new samples will look less clear.",
        alt="Heat map of the kept genes, in rows, across training samples grouped by class.",
    )
    reading = (
        "The further apart the markers in a row, the better that gene separates those classes."
        if len(model.classes) <= plots.MOST_SERIES
        else "A class is red where it expresses the gene more than the others do, and blue where less."
    )
    shrunken = " These are the means before shrinkage." if "threshold" in model.tuned else ""
    page.plot(
        partial(plots.centroids, model),
        f"{_first(LISTED, model)} in each class's centroid, its average profile. {reading}{shrunken}",
        alt="The mean of each kept gene in each class.",
    )


def _gene_table(page: Document, model: Fitted) -> None:
    page.section("Genes")
    table = leading_genes(model, min(max(model.n_features, _LEAST_ROWS), _MOST_ROWS))
    weight = f" A positive t or weight speaks for {model.classes[0]}." if len(model.classes) == 2 else ""
    page.table(
        table,
        f"The first {len(table):,} of {counted(model.statistics.sizes['gene'], 'gene')}: those kept in the "
        "method's order, then the rest by |t|. The model's genes.csv has all. q is the false discovery rate "
        f"at which the gene counts as different. Means are taken after any preprocessing.{weight} "
        "Scroll for more rows; click a heading to sort.",
        formats=GENE_FORMATS,
        sortable=True,
    )


def fit_page(model: Fitted) -> str:
    page = Document(
        f"Classifier for {versus(model.classes)}", f"Classes and their samples: {class_sizes(model)}."
    )
    page.facts(model_facts(model))
    if not model.n_features:
        page.note("This model keeps no gene, so it gives every sample the same class. Lower the threshold.")
    page.note(
        "Training errors are optimistic, because the same samples chose the genes. For the error to expect "
        "on new samples, run fair-dask evaluate."
    )
    _selection(page, model)
    if model.n_features:
        _expression(page, model)
    _gene_table(page, model)
    page.provenance({"data": model.source or "in memory", **model.options}, model.versions)
    return page.html()
