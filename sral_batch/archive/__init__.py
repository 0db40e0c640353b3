"""Products on disk: names, discovery, containers and the netCDF readers. Nothing here writes to an archive."""
