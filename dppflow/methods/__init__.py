"""The statistics, written once against the routes."""
