"""Pair the samples of several tables, and the columns of new data with those of a model."""
