"""Strict readers of arrays, whose formats say how they are laid out."""
