"""Products on a disk or at a service: their names, their discovery and their containers. Archives are only read."""
