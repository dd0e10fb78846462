"""Scores of markers with responses, their tails, and the kernels that compute them."""
