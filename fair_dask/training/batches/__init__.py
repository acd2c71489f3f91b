"""Estimating batch and covariate effects from a training set, and aligning new batches to it."""
