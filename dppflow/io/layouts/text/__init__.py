"""The layout of a text table: its separator, header, ids and numbers."""
