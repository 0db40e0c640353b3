# Threads, memory and run time come from the rules, which size them by the shard and raise them on a retry.
# The account and partition come from --slurm-account and --slurm-partition.
executor: slurm
jobs: 100
retries: 2
keep-going: true
scheduler: greedy
# A shared file system may show a job's output late.
latency-wait: 60
slurm-init-seconds-before-status-checks: 10
# A job is named by all that it depends on, so what Snakemake remembers of its params and code is no cause to repeat it.
rerun-triggers: mtime
