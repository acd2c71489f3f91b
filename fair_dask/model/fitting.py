"""`fit` and `class_statistics`: from data to a model, or to per-class statistics."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, Literal

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from fair_dask.data.cohort import Cohort, Where, as_dataset
from fair_dask.data.gene_copies import copies, is_identifier
from fair_dask.data.matrices import note_raw_counts, open_matrix
from fair_dask.data.opening import DataSource
from fair_dask.data.scope import GeneList, Scope
from fair_dask.data.transforms import Transforms
from fair_dask.engine import passes
from fair_dask.engine.matrix import Matrix
from fair_dask.engine.values import values_of
from fair_dask.errors import InputError
from fair_dask.kernels.moments import Moments
from fair_dask.kernels.scores import LinearScorer, PlainValues, Scorer
from fair_dask.model.limits import Probes
from fair_dask.model.model import Model
from fair_dask.provenance import plain, versions
from fair_dask.readers import vocabulary
from fair_dask.readers.sheets.reading import SheetSource
from fair_dask.rules.fitted import ByClass, Parts, Preview
from fair_dask.rules.gene_table import statistics_dataset
from fair_dask.rules.method import log_priors
from fair_dask.rules.methods import METHODS, method_named, recipe_for
from fair_dask.rules.recipe import Recipe
from fair_dask.rules.rule import Rule, stack
from fair_dask.store.label_frames import as_text
from fair_dask.training.budget import Shape
from fair_dask.training.sampling import at_most, sampling_order
from fair_dask.training.sets import TrainingSets
from fair_dask.wording import logger

_log = logger(__name__)

_PREVIEW_GENES, _PREVIEW_SAMPLES = 50, 200
_DRAWN_SAMPLES = 30_000


def gene_labels(dataset: xr.Dataset, also: Sequence[str] = ()) -> dict[str, np.ndarray]:
    """The genes' names, with their symbols, descriptions and `also` these annotations where known."""
    known = [name for name in ("gene", *also, "gene_symbol", "gene_description") if name in dataset.variables]
    return {name: as_text(dataset[name].to_numpy()) for name in known}


def note_missing(moments: Moments, class_sizes: np.ndarray) -> None:
    """Say how many values are missing, from moments of shape (class, gene)."""
    if missing := int((class_sizes[:, None] - moments.count).sum()):
        thin = np.count_nonzero((moments.count < 2).any(axis=0))
        left_out = f" {thin:,} genes have fewer than two values in a class and are left out." if thin else ""
        _log.warning(
            "%s values are missing; the statistics use the observed ones.%s", f"{missing:,}", left_out
        )


def training_set(cohort: Cohort, transforms: Transforms) -> TrainingSets:
    matrix = open_matrix(cohort.dataset["expression"], transforms, cohort.used)
    note_raw_counts(matrix, transforms)
    allowed, included = cohort.candidates.allowed, cohort.candidates.included
    return TrainingSets(
        matrix, cohort.labels[None], cohort.classes, cohort.units, allowed, included, explained=True
    )


def class_statistics(
    data: DataSource,
    label: str | ArrayLike,
    *,
    sample_sheet: SheetSource | None = None,
    where: Where | None = None,
    classes: Sequence[object] | None = None,
    genes: GeneList | None = None,
    exclude: GeneList | None = None,
    min_class_size: int | None = None,
    clip: tuple[float, float] | None = None,
    log_cpm: bool = False,
    target_sum: float | None = None,
    log2: float | None = None,
    standardize_samples: bool = False,
) -> xr.Dataset:
    """Per-class statistics of every gene, from one pass. The arguments are those of `fit`.

    Returns `count`, `mean` and `variance` (class, gene), and Welch's `t` (3.1) with its `p` and
    Benjamini-Hochberg `q` (gene). With more than two classes, `t` is that of the pair that differs most,
    and `p` is Bonferroni-corrected for the number of pairs.

    Examples
    --------
    >>> import fair_dask
    >>> statistics = fair_dask.class_statistics(fair_dask.simulate(60, 300), "class")
    >>> dict(statistics["mean"].sizes)
    {'class': 2, 'gene': 300}
    """
    transforms = Transforms.of(locals())
    dataset, scope = as_dataset(data, sample_sheet=sample_sheet), Scope.of(locals())
    cohort = Cohort.of(dataset, label, where=where, classes=classes, scope=scope)
    kept = slice(None) if cohort.candidates.allowed is None else np.flatnonzero(cohort.candidates.allowed)
    moments = training_set(cohort, transforms).moments[0]
    note_missing(moments, cohort.class_sizes)
    labels = {name: values[kept] for name, values in gene_labels(dataset).items()}
    statistics = statistics_dataset(moments[:, kept], cohort.classes, labels)
    return statistics.assign_attrs(plain({"options": {**cohort.selection, **asdict(transforms)}}))


def fit(
    data: DataSource,
    label: str | ArrayLike,
    *,
    method: str = "fair",
    n_features: int | Literal["criterion", "cv", "hc", "fdr"] | None = None,
    t_threshold: float | None = None,
    fdr: float | None = None,
    threshold: float | None = None,
    max_features: int | None = None,
    priors: Literal["equal", "observed"] | Sequence[float] | None = None,
    calibrate: bool = False,
    inner_folds: int | None = None,
    sample_sheet: SheetSource | None = None,
    where: Where | None = None,
    classes: Sequence[object] | None = None,
    group: str | ArrayLike | None = None,
    genes: GeneList | None = None,
    exclude: GeneList | None = None,
    include: GeneList | None = None,
    min_class_size: int | None = None,
    clip: tuple[float, float] | None = None,
    log_cpm: bool = False,
    target_sum: float | None = None,
    log2: float | None = None,
    standardize_samples: bool = False,
    seed: int = 0,
) -> Model:
    """Select genes and fit a classifier, on the active Dask client or else on local threads.

    Parameters
    ----------
    data, sample_sheet
        Anything that `open_dataset` opens, or what it returned.
    label
        The sample annotation that holds the classes, or one label per sample. Labels that carry sample
        names, such as a Series or a dict, are matched by name.
    method
        "fair" (4.2); "fair-panel", for a short list or many classes; "fair-lda", "nsc" or "ir". "fair-cv",
        "fair-hc" and "fair-fdr" are "fair" with that `n_features`.
    n_features
        How many genes to keep (with "fair" and "fair-lda", per pair of classes), or how FAIR chooses:
        "criterion" for the exact maximum of (4.3), which is its default, "cv" for cross-validation, "hc"
        for higher criticism, "fdr" for a false discovery rate.
    t_threshold
        FAIR keeps the genes with |T| above this. The paper's b in (4.2) is √(n/(n₁n₂)) times it.
    fdr
        FAIR keeps as many genes as pass this false discovery rate (0.05 for `n_features="fdr"`).
    threshold
        NSC's shrinkage. By default it is cross-validated.
    max_features
        The most genes in all.
    priors
        "equal", "observed", or one number per class. By default observed for "fair-panel" and "nsc",
        and else equal.
    calibrate
        Scale the scores by cross-validation so that probabilities hold on new samples. "fair-panel",
        "fair-lda" and `n_features="cv"` always do.
    inner_folds
        For cross-validation: 10 for NSC and 5 for the others, fewer for small classes.
    where
        Annotation → value or list of values; only samples that meet all are used.
    classes
        The classes to use, in order. By default all, sorted.
    group
        An annotation such as patient or batch, whose samples stay together in cross-validation.
    genes, exclude
        Choose only among these genes, and never among those: names, symbols or patterns such as "MT-*", or
        the path of a file of them. Samples are still normalised over all genes.
    include
        Genes that "fair-panel" must have. They count toward its size.
    min_class_size
        Classes with fewer samples are left out.
    clip, log_cpm, target_sum, log2, standardize_samples
        Applied to each sample in this order, now and at prediction: limit values to (low, high), take
        log2(counts per million + 1), or per `target_sum`, or log2(x + `log2`), then scale to mean 0 and SD 1.
    seed
        For the folds.

    Examples
    --------
    >>> import fair_dask
    >>> cohort = fair_dask.simulate(60, 300)
    >>> model = fair_dask.fit(cohort, "class", n_features=5)
    >>> len(model.genes), model.predict(cohort)["predicted"].shape
    (5, (60,))
    """
    recipe, scope = recipe_for(method, locals()), Scope.of(locals())
    transforms = Transforms.of(locals())
    dataset = as_dataset(data, sample_sheet=sample_sheet)
    return fit_cohort(
        Cohort.of(dataset, label, where=where, classes=classes, group=group, seed=seed, scope=scope),
        recipe,
        transforms,
    )


def check_recipe(recipe: Recipe, cohort: Cohort) -> None:
    """Refuse, before the long work, options that do not suit the data."""
    log_priors(recipe, cohort.class_sizes, "equal")
    if recipe.method in METHODS and (check := method_named(recipe.method).check):
        check(recipe, Shape(int(cohort.used.sum()), cohort.dataset.sizes["gene"], len(cohort.classes)))
    allowed = cohort.candidates.allowed
    n_genes, where = (
        (cohort.dataset.sizes["gene"], "in the data") if allowed is None else (allowed.sum(), "allowed")
    )
    if (recipe.fixed_size or 0) > n_genes:
        raise InputError(f"--n-features {recipe.n_features} is more than the {n_genes:,} genes {where}.")


def fit_cohort(
    cohort: Cohort, recipe: Recipe, transforms: Transforms, *, lenient: bool = False, with_limits: bool = True
) -> Model:
    """The one path from labelled data to a model. `lenient` lets the best gene stand in if none passes."""
    check_recipe(recipe, cohort)
    sets = training_set(cohort, transforms)
    (rule,) = method_named(recipe.method).fit(sets, recipe)
    note_missing(sets.moments[0], cohort.class_sizes)
    if rule.shortfall and lenient:
        _log.warning("%s The best gene is used alone.", rule.shortfall)
    elif rule.shortfall:
        raise InputError(f"{rule.shortfall} Loosen it, or give --n-features.")
    model = model_of(cohort, sets, rule, asdict(recipe) | asdict(transforms), with_limits=with_limits)
    _advise(model, recipe)
    return model


def model_of(
    cohort: Cohort, sets: TrainingSets, rule: Rule, options: dict[str, Any], *, with_limits: bool = False
) -> Model:
    """A fitted rule with its training errors, names and record, and perhaps the limits of its flags."""
    moments, n_classes = sets.moments[0], len(cohort.classes)
    shown = _preview_samples(cohort)
    drawn = at_most(cohort.labels, sampling_order(sets.matrix.sample_names, 0), _DRAWN_SAMPLES) | shown
    scorers = [stack([rule], sets.matrix.gene_names.size), _preview_scorer(rule, moments)]
    summaries = [rule.without_genes().predicted, None]
    probes = Probes.of(sets.matrix, cohort.labels) if with_limits else None
    (predicted, values), probed = _score(sets.matrix, scorers, [cohort.used, drawn], summaries, probes)
    confusion = np.zeros((n_classes, n_classes), np.int64)
    np.add.at(confusion, (cohort.labels[cohort.used], predicted), 1)
    above_mean = np.array([(values[cohort.labels[drawn] == k] > 0).mean(axis=0) for k in range(n_classes)])
    preview = Preview(sets.matrix.sample_names[shown], cohort.labels[shown], values[shown[drawn]])
    by_class = ByClass(confusion if rule.confusion is None else rule.confusion, above_mean)
    limits = probes.limits(probed, moments, rule.genes) if probes else None
    return Model(
        classes=cohort.classes,
        class_sizes=tuple(cohort.class_sizes.tolist()),
        train_errors=int(confusion.sum() - confusion.trace()),
        options=plain({**options, **cohort.selection, "classes": cohort.classes}),
        source=None if "source" not in cohort.dataset.attrs else str(cohort.dataset.attrs["source"]),
        versions=versions(),
        _parts=Parts(
            rule,
            moments,
            gene_labels(cohort.dataset, _identifiers(cohort.dataset)),
            preview,
            by_class,
            limits,
        ),
    )


def _score(
    matrix: Matrix,
    scorers: Sequence[Scorer],
    masks: Sequence[np.ndarray],
    summaries: Sequence[passes.Summary | None],
    probes: Probes | None,
) -> tuple[list[np.ndarray], np.ndarray]:
    """What `passes.score` gives, and the probes' values of all genes."""
    if probes and probes.shares_a_pass:
        plain_values = PlainValues(matrix.genes, matrix.genes.size)
        *scores, values = passes.score(
            matrix, [*scorers, plain_values], [*masks, probes.samples], [*summaries, None]
        )
        return scores, values
    values = values_of(matrix, probes.samples, matrix.genes) if probes else np.empty(0)
    return passes.score(matrix, scorers, masks, summaries), values


def _identifiers(dataset: xr.Dataset) -> list[str]:
    """The annotations by which genes, and the copies of repeated ones, can be found in new data."""
    titles = [str(name) for name, values in dataset.variables.items() if values.dims == ("gene",)]
    is_wanted = is_identifier if copies(dataset.indexes["gene"]) else vocabulary.names_genes
    return [title for title in titles if title != "gene" and is_wanted(title)]


def _preview_samples(cohort: Cohort) -> np.ndarray:
    """The first samples of each class."""
    shown = np.zeros(cohort.labels.size, bool)
    each = (
        cohort.labels.size
        if cohort.used.sum() <= _PREVIEW_SAMPLES
        else _PREVIEW_SAMPLES // len(cohort.classes)
    )
    for k in range(len(cohort.classes)):
        shown[np.flatnonzero(cohort.labels == k)[: max(1, each)]] = True
    return shown


def _preview_scorer(rule: Rule, moments: Moments) -> LinearScorer:
    genes = rule.genes[:_PREVIEW_GENES]
    overall = moments[:, genes].total()
    sd = np.sqrt(overall.variance)  # an included gene may be constant
    return LinearScorer.in_any_order(
        genes, np.diag(1 / np.where(sd > 0, sd, np.inf)), np.nan_to_num(overall.mean)
    )


def _advise(model: Model, recipe: Recipe) -> None:
    if model.n_features == 0:
        _log.warning("The rule keeps no gene, so it gives every sample the same class.")
    elif recipe.fixed_size is not None and model.n_features < recipe.fixed_size:
        _log.warning(
            "Only %d genes could be kept: the next ones are constant, mostly missing or tied.",
            model.n_features,
        )
    n = sum(model.class_sizes)
    if model.n_features and model.train_errors >= n - max(model.class_sizes):
        _log.warning(
            "Even on its training samples, the rule does no better than always guessing the largest class."
        )
    advise = method_named(recipe.method).advice
    if advise and (advice := advise(model, recipe)):
        _log.warning(advice)
