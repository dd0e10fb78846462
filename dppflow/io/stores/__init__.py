"""Zarr stores: how they are reached, checked and written."""
