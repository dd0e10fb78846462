"""Plots of a fitted model, and its HTML report."""
