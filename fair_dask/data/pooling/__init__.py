"""Pooled cohorts: each sample's batch and covariates, as the user names them."""
