# The default scheduler solves an integer program at each step, which costs more than a small shard.
scheduler: greedy
# Shards that can finish do, so that the next run has less left.
keep-going: true
# A job is named by all that it depends on, so what Snakemake remembers of its params and code is no cause to repeat it.
rerun-triggers: mtime
