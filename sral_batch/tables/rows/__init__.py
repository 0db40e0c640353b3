"""The rows of the tables as TypedDicts, by topic. Each module lists its tables in `TABLES`."""
