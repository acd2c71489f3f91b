"""Errors, intervals and cautions, from labelled results."""
