"""Spread products over processes with dask, and survive a reader that crashes or hangs."""
