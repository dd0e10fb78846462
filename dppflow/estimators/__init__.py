"""The estimators, and the fitted model that users hold."""
