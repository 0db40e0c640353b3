"""The rows of the tables as TypedDicts, by topic. `tables.schemas` gives each table its name."""
