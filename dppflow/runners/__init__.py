"""Where work happens: in this thread, on Dask, or from a checkpoint."""
