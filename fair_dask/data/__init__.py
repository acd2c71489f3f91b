"""Opening, ingesting and combining data; the cohort, its labels and its transforms."""
