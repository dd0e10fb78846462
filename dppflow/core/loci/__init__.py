"""Loci, their effects, and the noise that they are found against."""
