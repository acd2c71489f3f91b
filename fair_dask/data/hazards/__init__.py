"""Warnings about data whose estimated error would be too good: confounding, repeated patients, copies."""

from fair_dask.data.hazards.annotations import annotation_hazards
from fair_dask.data.hazards.duplicates import duplicate_hazards

__all__ = ["annotation_hazards", "duplicate_hazards"]
