"""The result tables: schemas, atomic writing, and aggregation over shards."""
