"""The clusters of a map of images."""
