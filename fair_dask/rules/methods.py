"""The methods by name. A new rule is one module with a `fit`, and one line here."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

from fair_dask.errors import InputError
from fair_dask.rules import fair, lda, nsc
from fair_dask.rules.recipe import SIZE_RULES, Recipe
from fair_dask.rules.rule import Rule
from fair_dask.training.sets import Batch

_FOR_ALL = ("method", "priors", "calibrate", "inner_folds")


@dataclass(frozen=True)
class Method:
    """How to fit a method, and which options it listens to."""

    fit: Callable[[Batch, Recipe], list[Rule]]
    options: tuple[str, ...] = ()
    """Beyond those for all methods."""
    size_rules: tuple[str, ...] = ()
    """The words that `n_features` may be."""
    fixed: dict[str, Any] = field(default_factory=dict)
    """Options that the name itself sets."""

    def takes(self, option: str, value: object) -> bool:
        if option == "n_features" and isinstance(value, str):
            return value in self.size_rules or value == self.fixed.get(option)
        return option in _FOR_ALL or option in self.options


METHODS = {
    "fair": Method(fair.fit, ("n_features", "t_threshold", "fdr", "max_features"), SIZE_RULES),
    "fair-cv": Method(fair.fit, ("max_features",), fixed={"n_features": "cv"}),
    "fair-hc": Method(fair.fit, ("max_features",), fixed={"n_features": "hc"}),
    "fair-fdr": Method(fair.fit, ("fdr", "max_features"), fixed={"n_features": "fdr"}),
    "fair-lda": Method(lda.fit, ("n_features", "max_features"), ("cv",)),
    "ir": Method(fair.fit),
    "nsc": Method(nsc.fit, ("n_features", "threshold", "max_features"), ("cv",)),
}


def recipes_for(methods: Sequence[str], **options: Any) -> list[Recipe]:
    """A recipe per method, each with the options that it takes. An option that none takes is a mistake."""
    if not methods or len(set(methods)) < len(methods):
        raise InputError(f"Name each method once, from: {', '.join(METHODS)}.")
    for name in methods:
        if name not in METHODS:
            raise InputError(f"There is no method {name!r}. Choose from: {', '.join(METHODS)}.")
    defaults = {option.name: option.default for option in fields(Recipe)}
    given = {option: value for option, value in options.items() if value is not defaults[option]}
    for option, value in given.items():
        replace(Recipe(), **{option: value})  # a bad value is the first thing to hear of
        if not any(METHODS[name].takes(option, value) for name in methods):
            takers = [name for name, method in METHODS.items() if method.takes(option, value)]
            hint = " For a threshold on |T|, use --t-threshold." if option == "threshold" else ""
            raise InputError(
                f"--{option.replace('_', '-')} {value} does not apply to {', '.join(methods)}; "
                f"it is for {', '.join(takers)}.{hint}"
            )
    recipes = []
    for name in methods:
        own = {option: value for option, value in given.items() if METHODS[name].takes(option, value)}
        if name == "nsc" and "threshold" in own and len(methods) > 1:
            own.pop("n_features", None)  # that is meant for the others
        recipes.append(Recipe(name, **{**own, **METHODS[name].fixed}))
    return recipes


def footprint(recipes: Sequence[Recipe], n_samples: int, n_genes: int, n_classes: int) -> int:
    """Roughly the bytes that one training set needs while its batch is fitted and scored."""
    pairs, moments = n_classes * (n_classes - 1) // 2, 28 * n_classes * n_genes
    shared = moments + pairs * (50 * n_genes + 20 * n_samples)
    kept = len(recipes) * max(pairs, n_classes - 1) * (30 * n_genes + 16 * n_samples)
    folds = max(r.inner_folds or nsc.DEFAULT_FOLDS if _cross_validates(r) else 0 for r in recipes)
    settings = lda.SHRINKAGES.size * 10  # the widest path that a fold scores
    inner = folds * (4 * moments + 4 * pairs * n_samples) + 24 * pairs * settings * n_samples * (folds > 0)
    return shared + kept + inner


def _cross_validates(recipe: Recipe) -> bool:
    tunes_threshold = recipe.method == "nsc" and recipe.threshold is None and recipe.fixed_size is None
    return recipe.calibrate or recipe.n_features == "cv" or recipe.method == "fair-lda" or tunes_threshold


def fit_rules(batch: Batch, recipe: Recipe) -> list[Rule]:
    """The rule of each training set in the batch."""
    n_genes = batch.matrix.gene_names.size
    if (recipe.fixed_size or 0) > n_genes:
        raise InputError(f"--n-features {recipe.n_features} is more than the {n_genes:,} genes in the data.")
    return METHODS[recipe.method].fit(batch, recipe)
