"""The default's empirical-Bayes refit."""
