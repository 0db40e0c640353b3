"""The result tables: their columns and codes, their Parquet files, and operations on them once loaded."""
