"""What the Snakemake rules rest on: the plan, the lock, the jobs and publishing. It imports without Snakemake."""
