"""Files and labels to one aligned problem; results back to files."""
