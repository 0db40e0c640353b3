"""One product's residuals and verdict, statistics that merge, and a shard of products over dask."""
