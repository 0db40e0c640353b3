"""Read netCDF measurement files: the fast and general readers, CF decoding, and the layout of each level."""
