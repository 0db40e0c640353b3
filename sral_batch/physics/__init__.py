"""Pure array functions from EUMETSAT's note EUM/RSP/TEN/23/1376566 v1A. No I/O.

They use only arithmetic and numpy's ufuncs, so numpy, xarray and lazy dask arrays all pass through.
"""
