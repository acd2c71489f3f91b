"""What can make an error rate look better than it is: confounding, repeated patients and copies."""

from fair_dask.data.cohort import Cohort
from fair_dask.data.hazards.annotations import annotation_hazards
from fair_dask.data.hazards.duplicates import duplicate_hazards
from fair_dask.engine.matrix import Matrix

__all__ = ["annotation_hazards", "duplicate_hazards", "hazards"]


def hazards(cohort: Cohort, matrix: Matrix) -> list[str]:
    """The warnings about a cohort, written with flags."""
    handled = [cohort.selection.get("batch_key"), *cohort.selection.get("covariates", ())]
    return annotation_hazards(cohort, list(filter(None, handled))) + duplicate_hazards(cohort, matrix)
