"""What pages and the terminal show of batches and covariates."""
