"""The config, defined once, and the files that people write for it."""
