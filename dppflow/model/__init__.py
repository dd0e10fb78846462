"""The fitted record: its predictions, scores, tables and schema."""
