"""Clusters in images: neighbours, their enhancement, and its null."""
