# The default scheduler solves an integer program at each step, which costs more than a small shard.
scheduler: greedy
# Shards that can finish do, so that the next run has less left.
keep-going: true
