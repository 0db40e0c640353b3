"""How work is run: dask graphs, reader processes that may crash or hang, and the machine's cores and folders."""
