# Copy this file and list your cohorts. Paths start at the folder in which you run Snakemake.
out: results

# These hold for every cohort that does not give its own.
label: class
# cluster: cluster_configs/slurm.yaml   # without it, fit, evaluate and predict use Snakemake's cores

# Any flags of `fair-dask ingest`, `fit`, `evaluate` and `predict`, without the dashes.
ingest: {}
fit:
  method: fair
evaluate:
  methods: [fair, ir]
  train-fraction: [0.4, 0.5, 0.6]
  splits: 100

cohorts:
  leukemia:
    matrix: raw/leukemia.gct
    sample_sheet: raw/leukemia_samples.csv
    new_data:                           # samples for this cohort's model to classify
      clinic:
        matrix: raw/clinic.gct
        predict: {coverage: 0.9}
  tumours:
    matrix: [raw/counts_batch1.tsv.gz, raw/counts_batch2.tsv.gz]
    sample_sheet: raw/tumour_samples.csv
    label: subtype
    fit: {log-cpm: true}
    evaluate: {log-cpm: true, group: patient}
