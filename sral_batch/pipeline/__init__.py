"""The workflow: plan a run's jobs, run them through Snakemake, and publish their results. It computes no result."""
