"""Passes over the data as Dask graphs."""
