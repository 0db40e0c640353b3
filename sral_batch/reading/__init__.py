"""netCDF: the fast and general readers, CF decoding, and the layout of each level."""
