"""Arrays in, arrays out. Nothing here knows of Dask, labels or files."""
